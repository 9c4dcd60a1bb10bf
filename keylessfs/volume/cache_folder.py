"""The disk cache's files: a folder of bounded size that several processes share. All calls block.

Readers take no lock, since a torn read fails its tag. Writers take turns at the file `usage`,
which counts the folder's bytes. It may count too many, and is then put right by the next eviction.
"""

import fcntl
import heapq
import os
import re
import shutil
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

_PAGE = 4096
_OVERHEAD = 4 * _PAGE  # for `usage`, the tag and the folders themselves
_EVICTED_AT_ONCE = 50_000
_NAME = re.compile(r"[0-9a-f]{32}")
_TAG = "Signature: 8a477f597d28d172789f06886806bc55\n"  # by which backup programs know a cache


class Slice(NamedTuple):
    name: str
    offset: int
    length: int


def _pages(size: int) -> int:
    """Holes count too, since not every filesystem has them."""
    return -(-size // _PAGE) * _PAGE


def _record(used: int) -> bytes:
    return used.to_bytes(8) + blake3(used.to_bytes(8)).digest(8)


class CacheFolder:
    def __init__(self, path: Path, capacity: int) -> None:
        self.path = path
        self._capacity = capacity - _OVERHEAD

    @contextmanager
    def _open(self, name: str, flags: int) -> Iterator[int]:
        # A link must not lead a write astray, nor a pipe make it wait.
        descriptor = os.open(self.path / name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o600)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def read(self, slices: Sequence[Slice]) -> bytearray | None:
        """The slices end to end, with zeros for what is missing. None if all is."""
        data, at, found = bytearray(sum(each.length for each in slices)), 0, 0
        for name, offset, length in slices:
            with suppress(FileNotFoundError), self._open(name, os.O_RDONLY) as file:
                found += os.preadv(file, [memoryview(data)[at : at + length]], offset)
                with suppress(OSError):  # on a read-only disk nothing is evicted either
                    os.utime(file)
            at += length
        return data if found else None

    def write(self, slices: Sequence[Slice], data: bytes) -> None:
        """Store the slices, for which `data` has the bytes end to end, as far as there is room."""
        self._create()
        with self._open("usage", os.O_RDWR | os.O_CREAT) as usage:
            fcntl.flock(usage, fcntl.LOCK_EX)
            record = os.pread(usage, 16, 0)
            used = int.from_bytes(record[:8])
            if record != _record(used):
                used = sum(size for _, size, _ in self._files())
            # Whatever else is written to this disk comes first, such as the target of `get`.
            room = min(self._capacity, (shutil.disk_usage(self.path).free + used) // 2)
            at = 0
            for name, offset, length in slices:
                size = _pages(offset + length)
                if used + self._growth(name, size) > room:
                    used = self._evict(max(0, room * 7 // 8 - size))
                used += (growth := self._growth(name, size))
                # Counted first, so that a crash can't leave more than is on record.
                os.pwrite(usage, _record(used if used <= room else used - growth), 0)
                if used > room:
                    return
                with self._open(name, os.O_WRONLY | os.O_CREAT) as file:
                    os.pwrite(file, memoryview(data)[at : at + length], offset)
                at += length

    def _create(self) -> None:
        tag = self.path / "CACHEDIR.TAG"
        if not os.path.lexists(tag):
            self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
            self.path.mkdir(0o700, exist_ok=True)
            tag.write_text(_TAG)

    def _growth(self, name: str, size: int) -> int:
        try:
            return max(0, size - _pages(os.lstat(self.path / name).st_size))
        except FileNotFoundError:
            return size

    def _files(self) -> Iterator[tuple[int, int, str]]:
        """When each was last used, its size and its name."""
        with os.scandir(self.path) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    found = entry.stat(follow_symlinks=False)
                    if _NAME.fullmatch(entry.name) and not stat.S_ISDIR(found.st_mode):
                        yield found.st_mtime_ns, _pages(found.st_size), entry.name

    def _evict(self, goal: int) -> int:
        """Delete the least recently used files, and give the size of the rest."""
        while (used := sum(size for _, size, _ in self._files())) > goal:
            for _, size, name in heapq.nsmallest(_EVICTED_AT_ONCE, self._files()):
                (self.path / name).unlink(missing_ok=True)
                if (used := used - size) <= goal:
                    return used
        return used
