"""Append to the open pack, and hold each sealed one until a quorum has it."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

import numpy as np
import trio

from keylessfs.backends import Bytes
from keylessfs.errors import Error
from keylessfs.store.codec import Codec
from keylessfs.store.connection import Connection
from keylessfs.store.objects import Put, Store
from keylessfs.store.records import Kind, ObjectId, ObjectRef, encode
from keylessfs.volume.records import Pack, Tail, pack_key
from keylessfs.volume.tree.btree import Tree

_IN_FLIGHT, _IN_FLIGHT_SLOWLY = 4, 2
_SECONDS_IN_FLIGHT = 2.0
_LONG_COPY = 256 << 10  # numpy makes these, since it lets other threads run meanwhile
_SLACK = 256 << 10  # so that the last stripe can be padded in place


def pack_size(largest: int, codec: Codec) -> int:
    """Memory goes by the size of the shares, so costly schemes get smaller packs."""
    return largest >> min(3, int(codec.traits.overhead / 2.6).bit_length())


@dataclass(repr=False)
class Sealed:
    ref: ObjectRef
    codec: Codec
    buffer: memoryview
    used: int
    shares: Sequence[Bytes] | None = None
    """Kept for retries: coding again could put different bytes under the same names."""
    error: Error | None = None
    under_way: bool = False
    landed: set[int] = field(default_factory=set)
    """The members that have their share."""
    tried: trio.Event = field(default_factory=trio.Event)


class Packer:
    def __init__(
        self,
        store: Store,
        catalog: Tree,
        epoch: int,
        tail: Tail,
        largest: int,
        put: Callable[[Codec, ObjectId, Sequence[Bytes], Put], Awaitable[None]],
    ) -> None:
        self._store = store
        self._catalog = catalog
        self._epoch = epoch
        self._largest = largest
        self._put = put
        self._spare: list[memoryview] = []
        self._pause: trio.Event | None = None
        self.sealed: dict[int, Sealed] = {}
        self.failure: Error | None = None
        self.sealed_bytes = 0
        """Of all the packs that it has ever sealed."""
        self.number = tail.pack
        self.used = self._journalled = len(tail.data)
        self._buffer = self._blank()
        self._buffer[: self.used] = tail.data

    def use(self, codec: Codec) -> None:
        """Code packs with this from now on."""
        self.codec = codec
        self.size = pack_size(self._largest, codec)

    def _blank(self) -> memoryview:
        if self._spare:
            return self._spare.pop()
        return np.empty(max(self._largest, 1 << 20) + _SLACK, np.uint8).data

    @property
    def room(self) -> int:
        return self.size - self.used

    @property
    def unjournalled(self) -> int:
        return self.used - self._journalled

    @property
    def held(self) -> int:
        return self.used + sum(sealed.used for sealed in self.sealed.values())

    @property
    def crowded(self) -> bool:
        count = len(self.sealed)
        if count < _IN_FLIGHT_SLOWLY or count >= _IN_FLIGHT:
            return count >= _IN_FLIGHT
        # A commit waits for every pack before it, which on a slow line would take minutes.
        roster = self._store.roster
        if not (up := roster.line.up).lanes:
            return False
        mostly_remote = 2 * len(up.lanes) > len(roster.conns)
        return (self.held if mostly_remote else up.pending) > up.speed * _SECONDS_IN_FLIGHT

    def append(self, data: Bytes) -> tuple[int, int]:
        """Put the bytes in one pack, and give its number and their offset."""
        if len(data) > self.size - self.used:
            self.seal()
        place = self.number, self.used
        target = self._buffer[self.used : self.used + len(data)]
        if len(data) < _LONG_COPY:
            target[:] = data
        else:
            np.copyto(np.asarray(target), np.frombuffer(data, np.uint8))
        self.used += len(data)
        if self.used >= self.size:
            self.seal()
        return place

    def read(self, pack: int, offset: int, length: int) -> bytes | None:
        """A copy of bytes that are still in memory."""
        if pack == self.number:
            return bytes(self._buffer[offset : offset + length])
        sealed = self.sealed.get(pack)
        return bytes(sealed.buffer[offset : offset + length]) if sealed else None

    def take_tail(self) -> Tail:
        start, self._journalled = self._journalled, self.used
        return Tail(self.number, start, bytes(self._buffer[start : self.used]))

    def seal(self) -> None:
        if not self.used:
            return
        object_id = self._store.new_id(Kind.PACK, self._epoch, self.number)
        ref = self._store.new_ref(self.codec, object_id, self.used)
        self._catalog.put(pack_key(self.number), encode(Pack(ref, self.used)))
        self.sealed[self.number] = sealed = Sealed(ref, self.codec, self._buffer, self.used)
        self._store.roster.nursery.start_soon(self._upload, sealed)
        self.number += 1
        self.sealed_bytes += self.used
        self._buffer, self.used, self._journalled = self._blank(), 0, 0

    async def _upload(self, sealed: Sealed) -> None:
        ref, codec = sealed.ref, sealed.codec

        async def put_share(conn: Connection, member: int, name: str, share: Bytes) -> None:
            await conn.put_share(member, name, share)
            sealed.landed.add(member)

        try:
            if sealed.shares is None:
                payload = sealed.buffer[: sealed.used]
                if codec.payload_size(ref.size) <= len(sealed.buffer):
                    payload = codec.pad(sealed.buffer, sealed.used, ref.size)
                sealed.shares = await self._store.encode(codec, ref, payload)
            while self._pause is not None:
                await self._pause.wait()
            sealed.under_way = True
            await self._put(codec, ref.id, sealed.shares, put_share)
        except Error as error:
            sealed.error = self.failure = error
        else:
            del self.sealed[ref.number]
            if len(self._spare) < _IN_FLIGHT:
                self._spare.append(sealed.buffer)
        finally:
            sealed.under_way = False
            sealed.tried.set()

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """Within the block no pack is under way, so nothing may commit. Needs the writer's lock."""
        pause = self._pause = trio.Event()
        try:
            for sealed in list(self.sealed.values()):
                if sealed.under_way:
                    await sealed.tried.wait()
            yield
        finally:
            self._pause = None
            pause.set()

    async def drain(self, below: int) -> None:
        """Wait until the sealed packs below this number are stored, trying failed ones again."""
        waiting = [sealed for number, sealed in self.sealed.items() if number < below]
        for sealed in waiting:
            if sealed.error:
                sealed.error, sealed.tried = None, trio.Event()
                self._store.roster.nursery.start_soon(self._upload, sealed)
        for sealed in waiting:
            while not sealed.tried.is_set():
                await sealed.tried.wait()
            if sealed.error:
                raise sealed.error
        if not any(sealed.error for sealed in self.sealed.values()):
            self.failure = None

    async def make_way(self) -> None:
        while self.crowded:
            await self.drain(min(self.sealed) + 1)

    def abandon(self, number: int) -> ObjectRef:
        """Give up a pack that could not be stored, and that nothing points to any more."""
        self._catalog.put(pack_key(number), None)
        return self.sealed.pop(number).ref
