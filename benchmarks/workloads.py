"""Kinds of work. Each is given a mounted folder, checks its results, and says how much it did."""

import os
import random
import shutil
import subprocess
import sysconfig
import tarfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.systems import MIB, System

_PAGE = 4096


@cache
def _noise() -> memoryview:
    return memoryview(os.urandom(33 * MIB))


def _megabyte(number: int) -> memoryview:
    start = number * 1_000_003 % (32 * MIB)
    return _noise()[start : start + MIB]


def _large(number: int, start: int = 0, length: int = MIB) -> memoryview:
    """Part of one MiB of the large file. No two are alike, or deduplication would store little."""
    words = np.frombuffer(_megabyte(number)[start : start + length], np.uint64)
    return (words ^ np.uint64(number * 0x9E3779B97F4A7C15 % 2**64)).view(np.uint8).data


def small_file(number: int) -> memoryview:
    """Between 500 bytes and 15 KB of noise."""
    return _megabyte(number)[: 500 + number * 104_729 % 15_000]


def rate(system: System, work: Callable[[Path], float], *, durable: bool = False) -> float:
    """Work done a second, from a cold start. If `durable`, the clock runs until it is on disk."""
    _noise()
    with system.mounted() as path:
        start = time.perf_counter()
        amount = work(path)
        if durable:
            system.unmount()
        return amount / (time.perf_counter() - start)


def write_large(path: Path, size: int, halfway: Callable[[], None] = lambda: None) -> float:
    with open(path / "large", "wb", 0) as file:
        for number in range(size):
            if number == size // 2:
                halfway()
            file.write(_large(number))
        os.fsync(file.fileno())
    return size


def read_large(
    path: Path, halfway: Callable[[], None] = lambda: None, name: str = "large"
) -> float:
    buffer, size = bytearray(MIB), (path / name).stat().st_size // MIB
    with open(path / name, "rb", 0) as file:
        for number in range(size):
            if number == size // 2:
                halfway()
            if file.readinto(buffer) != MIB or buffer[:32] != _large(number, 0, 32):
                raise RuntimeError("a large file came back wrong")
    return size


def _pages(path: Path, count: int) -> list[int]:
    """Offsets of pages, but never the first of a MiB, which `read_large` checks."""
    pages, chance = (path / "large").stat().st_size // _PAGE, random.Random(count)
    return [(chance.randrange(pages) | 1) * _PAGE for _ in range(count)]


def read_pages(path: Path) -> float:
    offsets = _pages(path, 2000)
    with open(path / "large", "rb", 0) as file:
        for offset in offsets:
            if os.pread(file.fileno(), _PAGE, offset) != _large(offset // MIB, offset % MIB, _PAGE):
                raise RuntimeError("a page came back wrong")
    return len(offsets)


def overwrite_pages(path: Path, count: int = 4000) -> float:
    with open(path / "large", "r+b", 0) as file:
        for offset in _pages(path, count):
            os.pwrite(file.fileno(), small_file(offset).tobytes().ljust(_PAGE)[:_PAGE], offset)
        os.fsync(file.fileno())
    return count


def write_scattered(path: Path, size: int) -> None:
    """A file of `size` MiB, each page of which is written once, in no order."""
    offsets = list(range(0, size * MIB, _PAGE))
    random.Random(size).shuffle(offsets)
    with open(path / "scattered", "wb", 0) as file:
        for offset in offsets:
            os.pwrite(file.fileno(), _large(offset // MIB, offset % MIB, _PAGE), offset)


def read_scattered(path: Path) -> float:
    return read_large(path, name="scattered")


def create_small(path: Path, count: int) -> float:
    for number in range(count):
        folder = path / "small" / str(number // 50)
        if number % 50 == 0:
            folder.mkdir(parents=True)
        (folder / str(number)).write_bytes(small_file(number))
    return count


def stat_small(path: Path) -> float:
    walk = os.walk(path / "small")
    return sum(os.lstat(f"{folder}/{x}").st_size > 0 for folder, _, names in walk for x in names)


def read_small(path: Path, count: int) -> float:
    for number in range(count):
        if (path / f"small/{number // 50}/{number}").read_bytes() != small_file(number):
            raise RuntimeError("a small file came back wrong")
    return count


def delete_small(path: Path, count: int) -> float:
    shutil.rmtree(path / "small")
    return count


def sync_often(path: Path, count: int = 200, writer: int = 0) -> float:
    with open(path / f"journal{writer}", "wb", 0) as file:
        for number in range(writer * count, (writer + 1) * count):
            file.write(_megabyte(number)[:_PAGE])
            os.fsync(file.fileno())
    return count


def sync_together(path: Path, writers: int = 8, count: int = 200) -> float:
    with ThreadPoolExecutor(writers) as threads:
        return sum(threads.map(partial(sync_often, path, count), range(1, writers + 1)))


def dbench(system: System) -> float:
    """The MB a second that it reports for four clients."""
    with system.mounted() as path:
        report = system.run("dbench", "--directory", path, "--timelimit", 15, 4)
    return float(report.rpartition("Throughput")[2].split()[0])


def pack_sources(archive: Path) -> int:
    """The Python standard library's sources as a tar file. Gives the number of files."""
    root = Path(sysconfig.get_path("stdlib"))
    files = sorted(x for x in root.rglob("*.py") if "site-packages" not in x.parts)
    with tarfile.open(archive, "w") as tar:
        for file in files:
            tar.add(file, Path("sources", file.relative_to(root)))
    return len(files)


def program(count: int, *command: object, inside: str = "") -> Callable[[Path], float]:
    def work(path: Path) -> float:
        words = list(map(str, command))
        subprocess.run(words, cwd=path / inside, check=True, capture_output=True, timeout=3600)
        return count

    return work
