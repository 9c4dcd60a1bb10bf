"""Which files may hold a chunk. Nothing here is trusted, so any of it may be stale or lost.

Hashes are random, so in a B-tree each new chunk would cost a leaf to read and a leaf to write.
Hints are therefore stored as a log, and looked up in memory, at about 25 bytes each.
"""

import logging
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator

import numpy as np
import trio
from numpy.typing import NDArray

from keylessfs.fs.dedup import pruning, segments
from keylessfs.fs.dedup.segments import HINT_SIZE, Hint
from keylessfs.fs.records import FRAME
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.volume import compression
from keylessfs.volume.tree.blocked import Blocked
from keylessfs.volume.volume import Volume

log = logging.getLogger(__name__)

_LOW = (1 << 32) - 1
_NEWEST, _OLDEST = 4, 2  # copies are tried from both ends, since either may have been deleted
_AT_ONCE = 16
_FREE_LOAD = 1 << 20
_LOAD_A_BYTE = 8


class Index:
    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._sizes = volume.settings.sizes
        self._loading = trio.Lock()
        self._listed = False
        self._unread: dict[int, int] = {}
        """The stored size of each segment that is not in memory yet, oldest first."""
        self._credit = _FREE_LOAD
        self._frames: dict[int, bytes] = {}
        """The segments that are, compressed."""
        self._expanded = -1, b""
        self._table: NDArray[np.uint64] = np.empty(0, np.uint64)
        """Sorted, with a hint's fingerprint in the high half and its segment in the low."""
        self._number: int | None = None
        """Of the segment that new hints go to. None while the stored ones are unknown."""
        self._open: dict[int, list[Hint]] = {}
        self._count = 0
        self._unsaved = False

    # Looking up and adding.

    def find(self, fingerprint: int) -> Iterator[Hint]:
        if fingerprint in self._open:
            yield from _ends(self._open[fingerprint])
        table = self._table.data  # numpy's own search is slower for one value
        low = bisect_left(table, fingerprint << 32)
        if low == len(table) or table[low] >> 32 != fingerprint:
            return
        rows = range(low, bisect_right(table, fingerprint << 32 | _LOW, low))
        for row in dict.fromkeys([*rows[::-1][:_NEWEST], *rows[:_OLDEST]]):
            number = table[row] & _LOW
            if self._expanded[0] != number:
                self._expanded = number, compression.expand(self._frames[number], FRAME)
            yield from _ends(segments.unpack(self._expanded[1], fingerprint))

    def add(self, hint: Hint) -> None:
        if self._number is not None:
            self._open.setdefault(hint.fingerprint, []).append(hint)
            self._count += 1
            self._unsaved = True
            if self._count >= self._sizes.segment:
                self._close_segment()

    def _packed(self) -> bytes:
        return segments.pack([hint for hints in self._open.values() for hint in hints])

    def save(self) -> None:
        if self._unsaved and self._number is not None:
            segments.write(self._volume, self._number, self._packed())
            self._unsaved = False

    def _close_segment(self) -> None:
        if not self._count or self._number is None:
            return
        self.save()
        self._remember({self._number: self._packed()})
        self._number, self._open, self._count = self._number + 1, {}, 0
        if len(self._frames) + len(self._unread) > self._sizes.segments:
            oldest = min([*self._frames, *self._unread])
            segments.delete(self._volume, oldest)
            self._forget(range(oldest, oldest + 1))

    def _remember(self, loaded: dict[int, bytes]) -> None:
        parts = [np.empty(0, np.uint64)]
        for number, data in loaded.items():
            self._frames[number] = bytes(memoryview(compression.compress(data)))  # without slack
            distinct = np.unique(segments.fingerprints(data).astype(np.uint64))
            parts.append(distinct << np.uint64(32) | np.uint64(number))
        rows = np.sort(np.concatenate(parts))
        self._table = np.insert(self._table, self._table.searchsorted(rows), rows)

    def _forget(self, numbers: range) -> None:
        owners = self._table.astype(np.uint32)
        self._table = self._table[(owners < numbers.start) | (owners >= numbers.stop)]
        self._frames = {x: frame for x, frame in self._frames.items() if x not in numbers}
        self._unread = {x: size for x, size in self._unread.items() if x not in numbers}
        self._expanded = -1, b""

    # Loading.

    def earn(self, written: int) -> None:
        """Loading keeps in step with writing, so that one small file does not pay for all of it."""
        self._credit += written * _LOAD_A_BYTE

    def require_loaded(self) -> None:
        if not self._listed or (self._unread and self._credit > 0):
            raise Blocked(self._load)

    async def _load(self) -> None:
        async with self._loading:
            if not self._listed:
                await self._list()
            if self._unread and self._credit > 0:
                loaded: dict[int, bytes] = {}
                wanted = list(self._unread)[-_AT_ONCE:]

                async def load(number: int) -> None:
                    loaded[number] = await segments.read(self._volume, number)

                async with trio.open_nursery() as nursery:
                    for number in wanted:
                        nursery.start_soon(load, number)
                wanted = [number for number in wanted if number in self._unread]
                self._credit -= sum(map(self._unread.pop, wanted))
                self._remember({number: loaded[number] for number in wanted})

    async def _list(self) -> None:
        try:
            stored = await segments.listed(self._volume)
        except (Unreadable, Damaged) as error:
            log.warning("nothing is deduplicated, since the index can't be found: %s", error)
            self._listed = True
            return
        last, hints = max(stored, default=-1), []
        if stored and stored[last].length < self._sizes.segment * HINT_SIZE:
            # It is filled up, or each short run would leave a segment that all later ones fetch.
            hints = segments.unpack(await segments.read(self._volume, last))
            del stored[last]
        else:
            last += 1
        self._unread = {number: x.stored or x.length for number, x in stored.items()}
        self._number, self._listed = last, True
        for hint in hints:
            self.add(hint)
        self._unsaved = False

    async def prune(self, is_live: Callable[[Hint], object], *, above: int) -> None:
        """Store the index anew without its stale hints, if it has more than `above` hints."""
        volume = self._volume
        stored = await segments.listed(volume)
        if sum(x.length for x in stored.values()) // HINT_SIZE + self._count <= above:
            return
        async with self._loading:
            if not self._listed:
                await self._list()
            if self._number is None:
                return
            self._close_segment()
            old = range(self._number)
        if await pruning.compact(volume, old, is_live):
            async with self._loading:
                stored = await segments.listed(volume)
                self._forget(old)
                self._unread = {n: x.stored or x.length for n, x in stored.items() if n in old}


def _ends(hints: list[Hint]) -> list[Hint]:
    return hints[::-1][:_NEWEST] + hints[:-_NEWEST][:_OLDEST]
