"""Reads of objects, through a cache of large blocks where those pay.

What must come from remote backends goes through a `RangeCache` instead, which spares the line.
"""

import logging
from collections import OrderedDict, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from operator import attrgetter

import trio

from keylessfs.backends import Bytes
from keylessfs.errors import Error
from keylessfs.store.connection import Connection
from keylessfs.store.nonblocking_reads import NonblockingReads
from keylessfs.store.objects import Store
from keylessfs.store.records import ObjectRef
from keylessfs.volume.disk_cache import DiskCache
from keylessfs.volume.range_cache import RangeCache

log = logging.getLogger(__name__)

_NEAR = 96 << 10
_READS_A_BLOCK = 24  # small reads from a near backend that cost as much as one block
_FAR = 0.005
_MOST_WATCHED = 1024
_GAP = 32 << 10  # costs less to download than to go round

_distance = attrgetter("distance")
_Key = tuple[bytes, int]


@dataclass(slots=True)
class _Block:
    ready: trio.Event
    size: int
    streaming: bool
    data: memoryview | None = None


@dataclass(slots=True)
class _Misses:
    count: int = 0
    in_order: int = 0
    end: int = -2 * _NEAR


def _is_remote(conn: Connection) -> bool:
    return conn.backend.traffic is not None or not conn.url.startswith(("/", "memory:", "sim"))


class BlockCache:
    def __init__(
        self, store: Store, capacity: int, block_size: int, disk: DiskCache | None = None
    ) -> None:
        self._store = store
        self._peeking = NonblockingReads(store)
        self.warm = self._peeking.warm
        self._block_size = block_size
        self._capacity = max(capacity, 4 * block_size)
        self.widest = self._capacity * 5 // 8
        """How far ahead a reader may ask, and still find its blocks there."""
        self._weight = 0
        # First in, first out: if use kept a block longer, those read ahead would go first.
        self._cache: OrderedDict[_Key, _Block] = OrderedDict()
        self._misses: OrderedDict[_Key, _Misses] = OrderedDict()
        self._loading = 0
        self._sizes: dict[tuple[int, int], int] = {}
        self.ranges = RangeCache(store, self._capacity, block_size, disk)
        self.has_remote = any(map(_is_remote, store.roster.conns))

    def is_remote(self, ref: ObjectRef) -> bool:
        """Whether the local backends are too few to read this object."""
        if not self.has_remote:
            return False
        codec, holders = self._store.codec_of(ref), self._store.roster.holders
        conns = filter(None, map(holders.get, codec.layout.members))
        return sum(x.fault is None and not _is_remote(x) for x in conns) < codec.threshold

    @property
    def distance(self) -> float:
        """About the least time that a request to most backends takes."""
        conns = sorted(map(_distance, self._store.roster.usable()))
        return float(conns[len(conns) // 2]) if conns else 0.0

    @property
    def latency(self) -> float:
        conns = sorted(conn.latency for conn in self._store.roster.usable())
        return conns[len(conns) // 2] if conns else 0.0

    def _size(self, ref: ObjectRef) -> int:
        """A block is whole stripes, and an object is cut into equal blocks."""
        if (size := self._sizes.get((ref.layout, ref.size))) is None:
            geometry = self._store.codec_of(ref).geometry(ref.size)
            blocks = -(-ref.size // self._block_size)
            size = -(-geometry.stripes // blocks) * geometry.stripe
            self._sizes[ref.layout, ref.size] = size
        return size

    def peek(self, ref: ObjectRef, start: int, end: int) -> Bytes | None:
        """The range, if it can be had without waiting."""
        if self.has_remote and self.is_remote(ref):
            return self.ranges.peek(ref, start, end)
        size = self._size(ref)
        number, offset = divmod(start, size)
        key = ref.id.nonce, number
        block = self._cache.get(key)
        if block is None:
            if self._worth_a_block(ref, key, start, end) or end - start >= _NEAR:
                return None
            return self._peeking.peek(ref, start, end)
        if block.data is None:
            return None
        if block.streaming and offset > size // 4:
            block.streaming = False
            self._load(ref, number + 1, streaming=True)
        if offset + end - start <= size:
            return block.data[offset : offset + end - start]
        rest = self.peek(ref, (number + 1) * size, end)
        return None if rest is None else b"".join((block.data[offset:], rest))

    def _worth_a_block(self, ref: ObjectRef, key: _Key, start: int, end: int) -> bool:
        """Load the block once reads in it run in order, or have cost as much as it would."""
        misses = self._misses.get(key)
        if misses is None:
            misses = self._misses[key] = _Misses()
            if len(self._misses) > _MOST_WATCHED:
                self._misses.popitem(last=False)
        misses.count += 1 + (end - start) // _NEAR
        misses.in_order = misses.in_order + 1 if abs(start - misses.end) < _NEAR else 0
        misses.end = end
        streaming = misses.in_order >= 3
        if streaming or misses.count >= _READS_A_BLOCK or (misses.count > 1 and self._far()):
            del self._misses[key]
            return self._load(ref, key[1], streaming=streaming)
        return False

    def _far(self) -> bool:
        return min(map(_distance, self._store.roster.holders.values()), default=0) > _FAR

    async def read(self, ref: ObjectRef, start: int, end: int, *, metadata: bool = False) -> Bytes:
        self.has_remote = any(map(_is_remote, self._store.roster.conns))  # backends come and go
        if self.is_remote(ref):
            return await self.ranges.read(ref, start, end, metadata=metadata)
        size = self._size(ref)
        numbers = range(start // size, (end - 1) // size + 1)
        if not any((ref.id.nonce, number) in self._cache for number in numbers):
            return await self._store.read(ref, start, end)
        parts = []
        for number in numbers:
            low, high = max(start, number * size), min(end, (number + 1) * size)
            if block := self._cache.get((ref.id.nonce, number)):
                await block.ready.wait()
            if block and block.data is not None:
                parts.append(block.data[low - number * size : high - number * size])
            else:
                parts.append(memoryview(await self._store.read(ref, low, high)))
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def prefetch_local(self, ref: ObjectRef, start: int, end: int) -> None:
        """Begin to load the blocks of a range, unless it is remote."""
        if self.is_remote(ref):
            return
        size = self._size(ref)
        for number in range(start // size, (end - 1) // size + 1):
            self._load(ref, number, streaming=False)

    def prefetch_remote(self, places: Iterable[tuple[ObjectRef, int, int]]) -> None:
        """Begin to fetch those of these ranges that are remote, and hardly anything between."""
        spans: dict[ObjectRef, list[tuple[int, int]]] = defaultdict(list)
        for ref, start, end in places:
            spans[ref].append((start, end))
        for ref in filter(self.is_remote, spans):
            (low, high), *rest = sorted(spans[ref])
            for start, end in rest:
                if start - high > _GAP:
                    self.ranges.prefetch(ref, low, high)
                    low = start
                high = max(high, end)
            self.ranges.prefetch(ref, low, high)

    def _load(self, ref: ObjectRef, number: int, *, streaming: bool) -> bool:
        key, size = (ref.id.nonce, number), self._size(ref)
        start = number * size
        end = min(start + size, self._store.codec_of(ref).payload_size(ref.size))
        if key in self._cache:
            return True
        if start >= end or self._loading + size > self._capacity * 3 // 4:
            return False
        self._cache[key] = block = _Block(trio.Event(), end - start, streaming)
        self._weight += block.size
        self._loading += block.size
        while self._weight > self._capacity:
            self._weight -= self._cache.popitem(last=False)[1].size
        self._store.roster.nursery.start_soon(self._fill, key, block, ref, start, end)
        return True

    async def _fill(self, key: _Key, block: _Block, ref: ObjectRef, start: int, end: int) -> None:
        try:
            block.data = memoryview(await self._store.read(ref, start, end))
        except Error as error:
            # Whoever needs these bytes asks for their own range, and gets any error in that.
            log.debug("reading ahead failed: %s", error)
            if self._cache.get(key) is block:
                self._weight -= self._cache.pop(key).size
        finally:
            self._loading -= block.size
            block.ready.set()
