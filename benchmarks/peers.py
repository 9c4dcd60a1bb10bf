"""The default 3-of-5 volume beside a plain directory and other encrypting filesystems."""

import shutil
from functools import partial
from pathlib import Path

from benchmarks import workloads as w
from benchmarks.systems import Gocryptfs, Juicefs, Keylessfs, Securefs, System
from benchmarks.tables import Rows, medians

_MIB, _SCATTERED_MIB, _FILES = 512, 64, 3000
RATIO = "times gocryptfs"


def _read_scattered(system: System) -> float:
    with system.mounted() as path:
        w.write_scattered(path, _SCATTERED_MIB)
    return w.rate(system, w.read_scattered)


def _round(system: System, archive: Path, sources: int) -> dict[str, float]:
    rate = partial(w.rate, system)
    git = "git init -q . && git add -A"
    return {
        "large write, MiB/s": rate(lambda path: w.write_large(path, _MIB), durable=True),
        "large read, MiB/s": rate(w.read_large),
        "random 4 KiB reads/s": rate(w.read_pages),
        "random 4 KiB overwrites/s": rate(w.overwrite_pages, durable=True),
        "large read after those, MiB/s": rate(w.read_large),
        "read of a file written at random, MiB/s": _read_scattered(system),
        "small files created/s": rate(lambda path: w.create_small(path, _FILES), durable=True),
        "stat/s": rate(w.stat_small),
        "small files read/s": rate(lambda path: w.read_small(path, _FILES)),
        "small files deleted/s": rate(lambda path: w.delete_small(path, _FILES), durable=True),
        "fsync/s": rate(w.sync_often),
        "fsync/s, eight writers": rate(w.sync_together),
        "dbench, MB/s": w.dbench(system),
        "tar x, files/s": rate(w.program(sources, "tar", "xf", archive), durable=True),
        "grep -r, files/s": rate(w.program(sources, "grep", "-rc", "lambda", "sources")),
        "git add, files/s": rate(
            w.program(sources, "sh", "-c", git, inside="sources"), durable=True
        ),
    }


def run(folder: Path, rounds: int) -> Rows:
    if missing := [x for x in ("dbench", "securefs", "juicefs") if not shutil.which(x)]:
        raise RuntimeError(
            f"not installed: {', '.join(missing)}. Run `apt-get install dbench securefs`, "
            "and put JuiceFS's `juicefs` on the PATH."
        )
    archive = folder / "sources.tar"
    sources = w.pack_sources(archive)
    kinds = (System, Gocryptfs, Securefs, Juicefs, Keylessfs)
    results: dict[str, list[dict[str, float]]] = {kind.name: [] for kind in kinds}
    for _ in range(rounds):
        for kind in kinds:
            results[kind.name].append(_round(kind(folder / "system"), archive, sources))
            shutil.rmtree(folder / "system")
    table = {name: medians(each) for name, each in results.items()}
    return [
        {"work": work, **{name: table[name][work] for name in table}}
        | {RATIO: table[Keylessfs.name][work] / table[Gocryptfs.name][work]}
        for work in table[Keylessfs.name]
    ]
