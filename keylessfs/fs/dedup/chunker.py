"""Cut data by its content, so that an insertion moves only the cuts next to it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from blake3 import blake3

from keylessfs import kernels
from keylessfs.fs.dedup.chunk import Chunk

_WINDOW = 48
_FILTERED = 4096  # the fast search hashes one window in this many


class _Search(NamedTuple):
    kernel: Callable[..., int]
    limit: int
    shortest: int
    """The length of the shortest chunk that it may end."""


class Chunker:
    """Chunks have from a quarter of `largest` bytes up to it, and two fifths of it on average."""

    def __init__(self, key: bytes, largest: int) -> None:
        self.largest = largest
        self.smallest = max(largest // 4, _WINDOW)
        self._table = np.frombuffer(blake3(key).digest(256 * 8), "<u8").astype(np.uint64)
        kernel = kernels.load("chunking")
        self._fast = _Search(kernel.find_cut, (_FILTERED << 32) // (largest // 6), self.smallest)
        # Most chunks end before this one begins, unless the data is too monotonous for the other.
        self._slow = _Search(kernel.find_any_cut, (1 << 32) // (largest // 8), 2 * self.smallest)

    def cut(self, begun: Chunk, data: memoryview) -> int | None:
        """How much of `data` completes a chunk, or None if all of it does not."""
        room = self.largest - begun.length
        last = min(room, len(data))
        found = self._find(self._fast, begun, data, last)
        found = self._find(self._slow, begun, data, found or last) or found
        return found or (last if last == room else None)

    def _find(self, search: _Search, begun: Chunk, data: memoryview, last: int) -> int:
        """The first cut that takes no more than `last` bytes of `data`, or 0."""
        kernel, limit, shortest = search
        first = max(shortest - begun.length, 1)
        if first > last:
            return 0
        if first < _WINDOW:
            before = b"".join(begun.slices(begun.length + first - _WINDOW, begun.length))
            seam = before + data[: min(_WINDOW - 1, last)]
            if found := kernel(np.frombuffer(seam, np.uint8), self._table, limit):
                return found - len(before)
        start = max(first - _WINDOW, 0)
        found = kernel(np.frombuffer(data[start:last], np.uint8), self._table, limit)
        return found and start + found
