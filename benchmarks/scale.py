"""The same measurements on a volume, and on one ten times as large."""

import json
import os
import random
import shutil
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import workloads as w
from benchmarks.systems import Keylessfs
from benchmarks.tables import Rows

_SIZES = {"100,000 files, 1 GiB file": 1, "1,000,000 files, 10 GiB file": 10}
_SAMPLE = 2000


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _name(number: int) -> str:
    """Three files in ten share one directory."""
    return (
        f"wide/{number * 2_654_435_761 % 2**32:08x}"
        if number % 10 < 3
        else f"{number // 500}/{number}"
    )


def _populate(path: Path, numbers: range) -> None:
    for number in numbers:
        if number % 500 == 0:
            (path / str(number // 500)).mkdir()
        file = os.open(f"{path}/{_name(number)}", os.O_CREAT | os.O_WRONLY)
        os.write(file, w.small_file(number)[:400])
        os.close(file)


def _bytes_sent(system: Keylessfs) -> int:
    return sum(x["sent"] for x in json.loads(system.keylessfs("status", "--json"))["backends"])


def _measure(system: Keylessfs, scale: int) -> dict[str, float]:
    files, found = 100_000 * scale, {}
    sample = [_name(number) for number in random.Random(1).sample(range(files), _SAMPLE)]
    with system.mounted() as path:
        (path / "wide").mkdir()
        with ThreadPoolExecutor(8) as pool:
            starts = range(0, files - 5000, 500)
            list(pool.map(lambda start: _populate(path, range(start, start + 500)), starts))
        last = _seconds(lambda: _populate(path, range(files - 5000, files)))
        found["create, the last 5,000, µs each"] = last / 5000 * 1e6
        found["large write, MiB/s"] = (
            1024 * scale / _seconds(lambda: w.write_large(path, 1024 * scale))
        )
        peaks = [system.peak_memory()]
    system.mount()
    found["mount, with Python in the cache, s"] = system.seconds_to_mount
    system.unmount()
    with system.mounted() as path:
        took = _seconds(lambda: [os.lstat(path / name) for name in sample])
        found["cold stat of a random file, µs"] = took / _SAMPLE * 1e6
        took = _seconds(lambda: os.listdir(path / "wide"))
        found["listing the wide directory, µs an entry"] = took / (files * 0.3) * 1e6
        found["large read, MiB/s"] = 1024 * scale / _seconds(lambda: w.read_large(path))
        w.overwrite_pages(path, 1)
        before = _bytes_sent(system)
        w.overwrite_pages(path, 2)
        found["stored for two 4 KiB overwrites and fsync, KiB"] = (
            _bytes_sent(system) - before
        ) / 1024
        took = _seconds(lambda: [os.unlink(path / name) for name in sample])
        found["delete of a random file, µs"] = took / _SAMPLE * 1e6
        found["fsck, s"] = _seconds(lambda: system.keylessfs("fsck"))
        found["gc, s"] = _seconds(lambda: system.keylessfs("gc"))
        found["the daemon's peak memory, MiB"] = max(*peaks, system.peak_memory())
    return found


def run(folder: Path, rounds: int) -> Rows:
    """One round whatever is asked, since it takes minutes."""
    table = {}
    for label, scale in _SIZES.items():
        table[label] = _measure(Keylessfs(folder / "system"), scale)
        shutil.rmtree(folder / "system")
    small, large = table.values()
    return [
        {"measure": name, **{label: table[label][name] for label in table}}
        | {"ratio": large[name] / small[name]}
        for name in small
    ]
