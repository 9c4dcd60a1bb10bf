"""Reads from remote backends, where every byte costs: none is fetched twice, and few in vain.

A range is looked for in memory, then in the disk cache, and only then on the backends.
"""

import logging
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import groupby

import trio

from keylessfs.backends import Bytes
from keylessfs.errors import Error
from keylessfs.store.objects import FEW, Store
from keylessfs.store.priority import Priority, Urgency, current_urgency
from keylessfs.store.records import ObjectRef
from keylessfs.volume.disk_cache import DiskCache

log = logging.getLogger(__name__)

_BYTES_A_UNIT = 200  # what it takes to find one
_MISSES_A_REGION = 4
_MOST_WATCHED = 1024


@dataclass(slots=True, eq=False)
class _Fetch:
    """A run of units. A unit is the least of a payload that can be read alone."""

    ref: ObjectRef
    unit: int
    units: range
    ready: trio.Event = field(default_factory=trio.Event)
    urgency: Urgency = field(default_factory=lambda: Urgency(Priority.READAHEAD))
    data: memoryview | None = None
    downloaded: bool = False

    @property
    def weight(self) -> int:
        return len(self.units) * (self.unit + _BYTES_A_UNIT)

    def overlap(self, start: int, end: int) -> tuple[int, int]:
        return max(start, self.units.start * self.unit), min(end, self.units.stop * self.unit)

    def part(self, start: int, end: int) -> memoryview | None:
        base = self.units.start * self.unit
        return None if self.data is None else self.data[max(start - base, 0) : end - base]


class RangeCache:
    def __init__(self, store: Store, capacity: int, largest: int, disk: DiskCache | None) -> None:
        """`largest` is about the most that one request asks for."""
        self._store = store
        self._capacity = capacity
        self._largest = largest
        self._disk = disk
        self._units: dict[tuple[bytes, int], _Fetch] = {}
        # First in, first out: if use kept a range longer, those read ahead would go first.
        self._fetches: OrderedDict[_Fetch, None] = OrderedDict()
        self._weight = self._loading = self._bypasses = 0
        self._misses: OrderedDict[tuple[bytes, int], int] = OrderedDict()
        self.downloading = False
        """Whether the file data that was last waited for came from the backends.

        While the disk cache has what is asked for, a guess saves no time and may cost a download.
        """
        self.disk_has_answered = False

    def _grain(self, ref: ObjectRef) -> tuple[int, int, int]:
        """The bytes in a unit, the units in a stripe, and the units in the object."""
        codec = self._store.codec_of(ref)
        geometry = codec.geometry(ref.size)
        parts = codec.threshold if codec.traits.systematic else 1
        return geometry.stripe // parts, parts, geometry.stripes * parts

    def peek(self, ref: ObjectRef, start: int, end: int) -> Bytes | None:
        unit, parts = self._grain(ref)[0], []
        while start < end:
            fetch = self._units.get((ref.id.nonce, start // unit))
            if fetch is None or (part := fetch.part(start, end)) is None:
                return None
            parts.append(part)
            start += len(part)
        return parts[0] if len(parts) == 1 else b"".join(parts)

    async def read(self, ref: ObjectRef, start: int, end: int, *, metadata: bool) -> Bytes:
        unit, _, count = self._grain(ref)
        if not 0 <= start < end <= unit * count:
            return await self._store.read(ref, start, end)  # which says what is wrong
        started, priority = self._plan(ref, start, end), current_urgency().priority
        for fetch in started:
            fetch.urgency.priority = priority
            self._start(fetch)
        wanted = range(start // unit, (end - 1) // unit + 1)
        needed = dict.fromkeys(self._units[ref.id.nonce, number] for number in wanted)
        if priority is Priority.AWAITED:
            for fetch in needed:
                fetch.urgency.promote()
        self._trim()
        if started and not metadata:
            self._note_miss(ref, start)
        parts: list[Bytes] = []
        for fetch in needed:
            await fetch.ready.wait()
            # A fetch may have failed on bytes that this read can do without.
            part = fetch.part(start, end)
            parts.append(part or await self._store.read(ref, *fetch.overlap(start, end)))
        if not metadata:
            self.downloading = any(fetch.downloaded for fetch in needed)
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def prefetch(self, ref: ObjectRef, start: int, end: int) -> None:
        for fetch in self._plan(ref, start, end):
            if self._loading + fetch.weight > self._capacity * 3 // 4:
                break
            self._start(fetch)
        self._trim()

    def _note_miss(self, ref: ObjectRef, start: int) -> None:
        """Reads in no order that keep falling close together are likely to want all there."""
        size = self._largest // 2
        key = ref.id.nonce, start // size
        misses = self._misses.pop(key, 0) + 1
        if misses >= _MISSES_A_REGION and self.downloading:
            self.prefetch(ref, key[1] * size, (key[1] + 1) * size)
            return
        self._misses[key] = misses
        if len(self._misses) > _MOST_WATCHED:
            self._misses.popitem(last=False)

    def _plan(self, ref: ObjectRef, start: int, end: int) -> list[_Fetch]:
        """What it takes to have a range, beside all that is here or on its way."""
        unit, parts, count = self._grain(ref)
        first, stop = start // unit, (end - 1) // unit + 1
        if stop - first > FEW:  # then whole stripes are downloaded, so they may as well be kept
            first, stop = first // parts * parts, -(-stop // parts) * parts
        most, nonce = max(1, self._largest // (unit * parts)) * parts, ref.id.nonce
        fetches, base = [], first // parts * parts
        for (held, _), run in groupby(
            range(first, min(stop, count)),
            lambda number: ((nonce, number) in self._units, (number - base) // most),
        ):
            if not held:
                numbers = list(run)
                fetches.append(_Fetch(ref, unit, range(numbers[0], numbers[-1] + 1)))
        return fetches

    def _start(self, fetch: _Fetch) -> None:
        self._units.update(((fetch.ref.id.nonce, number), fetch) for number in fetch.units)
        self._fetches[fetch] = None
        self._weight += fetch.weight
        self._loading += fetch.weight
        self._store.roster.nursery.start_soon(self._fill, fetch)

    def _trim(self) -> None:
        while self._weight > self._capacity:
            self._drop(next(iter(self._fetches)))

    def _drop(self, fetch: _Fetch) -> None:
        if fetch in self._fetches:
            del self._fetches[fetch]
            self._weight -= fetch.weight
            for number in fetch.units:
                del self._units[fetch.ref.id.nonce, number]

    def _disk_for(self, ref: ObjectRef) -> DiskCache | None:
        return self._disk if self._store.codec_of(ref).traits.cipher and ref.key else None

    async def _fill(self, fetch: _Fetch) -> None:
        ref, unit, units = fetch.ref, fetch.unit, fetch.units
        try:
            disk = self._disk_for(ref)
            held = await self._look_on(disk, fetch)
            lacking = [at for at, part in enumerate(held) if part is None]
            if not lacking:
                fetch.data = memoryview(b"".join(filter(None, held)))
                return
            low, high = lacking[0], lacking[-1] + 1
            units, fetch.downloaded = units[low:high], True
            with fetch.urgency.applied():
                fresh = await self._store.read(ref, units.start * unit, units.stop * unit)
            parts = [part for part in (*held[:low], fresh, *held[high:]) if part]
            fetch.data = memoryview(b"".join(parts) if len(parts) > 1 else fresh)
        except Error as error:
            # Whoever needs these bytes asks for their own range, and gets any error in that.
            log.debug("fetching a range failed: %s", error)
            self._drop(fetch)
            return
        finally:
            self._loading -= fetch.weight
            fetch.ready.set()
        if disk:
            await disk.save(ref, unit, units, fresh)

    async def _look_on(self, disk: DiskCache | None, fetch: _Fetch) -> list[bytes | None]:
        if disk and not self._bypasses:
            held = await disk.load(fetch.ref, fetch.unit, fetch.units)
            if not self._bypasses:
                self.disk_has_answered |= any(held)
                return held
        return [None] * len(fetch.units)

    @contextmanager
    def bypassing_disk(self) -> Iterator[None]:
        """Within the block, all that is read has come from the backends since it began."""
        for fetch in list(self._fetches):
            self._drop(fetch)
        self._bypasses += 1
        try:
            yield
        finally:
            self._bypasses -= 1
