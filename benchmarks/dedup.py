"""What deduplication costs: in the speed of large writes, and in memory."""

import dataclasses
import os
import shutil
import stat
import time
from pathlib import Path

import trio

from benchmarks import workloads as w
from benchmarks.systems import MIB, Gocryptfs, Keylessfs, System
from benchmarks.tables import Rows, medians
from keylessfs.config import load
from keylessfs.fs.dedup import segments
from keylessfs.fs.filesystem import open_filesystem
from keylessfs.fs.records import ROOT, Caller
from keylessfs.upkeep.access import backends_of, settings_of
from keylessfs.volume.settings import Sizes

_MIB, _CHUNKS, _TINY = 512, 1_000_000, 128
_SPEED, _CPU = "large write, MiB/s", "the daemon's CPU, s a GiB"


def _cpu_seconds(system: System) -> float:
    assert system.daemon
    fields = Path(f"/proc/{system.daemon.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _write(system: System, size: int) -> dict[str, float]:
    found = {}

    def work(path: Path) -> float:
        before = _cpu_seconds(system)
        w.write_large(path, size)
        found[_CPU] = (_cpu_seconds(system) - before) * 1024 / size
        return size

    return {_SPEED: w.rate(system, work, durable=True), **found}


def _round(folder: Path, size: int) -> dict[str, dict[str, float]]:
    found = {"gocryptfs": _write(Gocryptfs(folder), size)}
    shutil.rmtree(folder)
    system = Keylessfs(folder)
    system.config.write_text(f"{system.config.read_text()}\n[mount]\ndeduplication = false\n")
    found["keylessfs, deduplication off"] = _write(system, size)
    shutil.rmtree(folder)
    found["keylessfs"] = _write(system := Keylessfs(folder), size)
    with system.mounted() as path:
        (path / "large").rename(path / "first")
    found["keylessfs, the same content again"] = _write(system, size)
    shutil.rmtree(folder)
    return found


async def _fill(system: Keylessfs, chunks: int) -> int:
    """Gives the number of hints stored. Chunks are cut tiny, or a million would take 500 GB."""
    config = load(system.config)
    settings = dataclasses.replace(
        settings_of(config), write=True, notes=None, caches=None, sizes=Sizes(chunk=_TINY)
    )
    async with open_filesystem(backends_of(config), settings) as fs:
        number, _ = await fs.create(ROOT, b"%d" % chunks, stat.S_IFREG | 0o644, Caller(0, 0))
        for offset in range(0, chunks * _TINY, MIB // 16):
            await fs.write(number, offset, os.urandom(MIB // 16))
            await trio.lowlevel.checkpoint()
    async with open_filesystem(backends_of(config), settings) as fs:
        stored = await segments.listed(fs.volume)
    return sum(extent.length for extent in stored.values()) // segments.HINT_SIZE


def _memory(folder: Path, size: int, chunks: int) -> Rows:
    system, rows = Keylessfs(folder), []
    for wanted in 0, chunks:
        hints = trio.run(_fill, system, wanted)
        with system.mounted() as path:
            start = time.perf_counter()
            w.write_large(path, size)  # which is enough for the whole index to be loaded
            speed = size / (time.perf_counter() - start)
            w.read_large(path)
            (path / "large").unlink()
            system.keylessfs("gc")
            peak = system.peak_memory()
        rows.append({"chunks in the index": hints, _SPEED: speed, "peak memory, MiB": peak})
    return rows


def run(folder: Path, rounds: int, size: int = _MIB, chunks: int = _CHUNKS) -> tuple[Rows, Rows]:
    results = [_round(folder / "system", size) for _ in range(rounds)]
    table = {name: medians([each[name] for each in results]) for name in results[0]}
    speeds = [
        {"system": name, **row, "times gocryptfs": row[_SPEED] / table["gocryptfs"][_SPEED]}
        for name, row in table.items()
    ]
    return speeds, _memory(folder / "system", size, chunks)
