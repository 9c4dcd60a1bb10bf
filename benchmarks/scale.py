"""The same measurements on a volume, and on one ten times as large."""

import json
import os
import random
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import workloads as w
from benchmarks.systems import Keylessfs, System
from benchmarks.tables import Rows

_SIZES = {"100,000 files, 1 GiB file": 1, "1,000,000 files, 10 GiB file": 10}
_FEW, _SAMPLE = 200, 2000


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


def _each(work: Callable[[Path], object], path: Path, names: list[str]) -> float:
    return _seconds(lambda: [work(path / name) for name in names]) / len(names) * 1e6


def _plain_disk(folder: Path, size: int) -> tuple[float, float]:
    """MiB/s written and read: a disk may itself be slower with more."""
    plain = System(folder)
    written = w.rate(plain, lambda path: w.write_large(path, size), durable=True)
    read = w.rate(plain, w.read_large)
    shutil.rmtree(folder)
    return written, read


def _measure(system: Keylessfs, scale: int) -> dict[str, float]:
    files, size, found = 100_000 * scale, 1024 * scale, {}
    sample = [_name(number) for number in random.Random(1).sample(range(files), 3 * _SAMPLE)]
    with system.mounted() as path:
        (path / "wide").mkdir()
        with ThreadPoolExecutor(8) as pool:
            starts = range(0, files - 5000, 500)
            list(pool.map(lambda start: _populate(path, range(start, start + 500)), starts))
        last = _seconds(lambda: _populate(path, range(files - 5000, files)))
        found["create, the last 5,000, µs each"] = last / 5000 * 1e6
        found["large write, MiB/s"] = size / _seconds(lambda: w.write_large(path, size))
        peaks = [system.peak_memory()]
    found["mount, with Python in the cache, s"] = statistics.median(_mounts(system))
    with system.mounted() as path:
        found["stat of 200 random files, cold, µs each"] = _each(os.lstat, path, sample[:_FEW])
        found["stat of 2,000 more, µs each"] = _each(os.lstat, path, sample[_SAMPLE:-_SAMPLE])
        took = _seconds(lambda: os.listdir(path / "wide"))
        found["listing the wide directory, µs an entry"] = took / (files * 0.3) * 1e6
        found["large read, MiB/s"] = size / _seconds(lambda: w.read_large(path))
        w.overwrite_pages(path, 1)
        before = _bytes_sent(system)
        w.overwrite_pages(path, 2)
        found["stored for two 4 KiB overwrites and fsync, KiB"] = (
            _bytes_sent(system) - before
        ) / 1024
        found["fsck, s"] = _seconds(lambda: system.keylessfs("fsck"))
        peaks.append(system.peak_memory())
    with system.mounted() as path:
        found["delete of 200 random files, cold, µs each"] = _each(os.unlink, path, sample[:_FEW])
        found["delete of 2,000 more, µs each"] = _each(os.unlink, path, sample[-_SAMPLE:])
        found["gc, s"] = _seconds(lambda: system.keylessfs("gc"))
        found["the daemon's peak memory, MiB"] = max(*peaks, system.peak_memory())
    return found


def _mounts(system: Keylessfs) -> Iterator[float]:
    for _ in range(5):
        system.mount()
        system.unmount()
        yield system.seconds_to_mount


def run(folder: Path, rounds: int) -> Rows:
    """One round whatever is asked, since it takes minutes."""
    table = {}
    for label, scale in _SIZES.items():
        table[label] = _measure(Keylessfs(folder / "system"), scale)
        shutil.rmtree(folder / "system")
        written, read = _plain_disk(folder / "plain", 1024 * scale)
        table[label] |= {"plain disk: write, MiB/s": written, "plain disk: read, MiB/s": read}
    small, large = table.values()
    return [
        {"measure": name, **{label: table[label][name] for label in table}}
        | {"ratio": large[name] / small[name]}
        for name in small
    ]
