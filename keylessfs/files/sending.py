"""Put a tree in the inbox, with the public key alone: nothing is read, and no lease is taken."""

import errno
import stat
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Self

import msgspec

from keylessfs.backends import Bytes
from keylessfs.errors import Error
from keylessfs.files.folder import CHUNK, Entry
from keylessfs.fs.records import NAME_MAX, refusal
from keylessfs.store.objects import Store
from keylessfs.store.parcels import put_parcel
from keylessfs.store.records import NONCE_SIZE, Kind, ObjectId, encode
from keylessfs.upkeep import inbox_records as steps
from keylessfs.volume import compression
from keylessfs.volume.opening import anchored_layout

_FRAMING = 16


def _generation(store: Store) -> bytes:
    return max((each for link in store.roster.links for each in link.anchors), default=b"")


class Parcels:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._codec = store.codec(anchored_layout(store.roster))
        self._generation = _generation(store)
        self._members = store.roster.usable()
        self._id = int.from_bytes(store.host.random(8))
        self._steps: list[msgspec.Raw] = []
        self._size = self._count = 0

    async def add(self, step: steps.Step) -> None:
        encoded = encode(step)
        if self._size + len(encoded) + _FRAMING > steps.PARCEL_SIZE:
            await self._send(last=False)
        self._steps.append(msgspec.Raw(encoded))
        self._size += len(encoded)

    async def _send(self, *, last: bool) -> None:
        store, codec = self._store, self._codec
        nonce = store.host.random(NONCE_SIZE - steps.STAMP_SIZE) + steps.stamp(self._generation)
        parcel = ObjectId(Kind.INBOX, self._id, 2 * self._count + last, nonce)
        content = compression.wrap(encode(self._steps), allowed=codec.traits.compression != "never")
        await put_parcel(store, codec, parcel, content)
        self._steps, self._size, self._count = [], 0, self._count + 1

    async def finish(self) -> None:
        await self._send(last=True)
        # Refresh and reshape change the anchors before they clear the inbox of older puts, and
        # replace takes them from the old place.
        roster = self._store.roster
        await roster.ask_quorum([self._codec.layout], roster.probe)
        disowned = any(not link.anchors for link in self._members)
        if disowned or _generation(self._store) != self._generation:
            raise Error("the volume's backends or keys changed during this put. Run it again.")


def _attributes(entry: Entry) -> tuple[steps.Attributes, bool]:
    """Also whether nothing is left out that the receiver would refuse."""
    xattrs = {key: value for key, value in entry.xattrs.items() if key.startswith(b"user.")}
    if sum(2 * len(key) + 2 + len(value) for key, value in xattrs.items()) > 64 << 10:
        xattrs = {}
    kept = xattrs == entry.xattrs and not entry.mode & (stat.S_ISUID | stat.S_ISGID)
    return steps.Attributes(entry.mode, entry.atime, entry.mtime, entry.size, xattrs), kept


class InboxFolder:
    """Must be filled depth first, as a copy does."""

    def __init__(self, parcels: Parcels, path: tuple[bytes, ...] = ()) -> None:
        self._parcels = parcels
        self._path = path

    def close(self) -> None:
        """Nothing is held."""

    def _checked(self, name: bytes) -> bytes:
        """Refused here, it costs one file and is reported. The receiver would refuse the put."""
        if len(name) > NAME_MAX or len(self._path) + 1 >= steps.DEEPEST:
            raise refusal(errno.ENAMETOOLONG)
        return name

    async def entry(self, name: bytes) -> Entry | None:
        return None

    async def enter(self, name: bytes) -> Self:
        return type(self)(self._parcels, (*self._path, name))

    async def make_folder(self, name: bytes, mode: int) -> None:
        await self._parcels.add(steps.Enter(self._checked(name)))

    async def finish(self, entry: Entry) -> bool:
        attributes, kept = _attributes(entry)
        await self._parcels.add(steps.Leave(attributes))
        return kept

    async def draft(self, name: bytes) -> "_Draft":
        await self._parcels.add(steps.Begin(self._checked(name)))
        return _Draft(self._parcels)

    async def make_special(self, name: bytes, entry: Entry) -> bool:
        if stat.S_ISCHR(entry.mode) or stat.S_ISBLK(entry.mode):
            raise OSError(errno.EPERM, "the inbox takes no devices")
        attributes, kept = _attributes(entry)
        await self._parcels.add(steps.Special(self._checked(name), attributes, entry.target))
        return kept

    async def link(self, name: bytes, origin: Self, old: bytes) -> None:
        await self._parcels.add(steps.HardLink(self._checked(name), [*origin._path, old]))


class _Draft:
    def __init__(self, parcels: Parcels) -> None:
        self._parcels = parcels

    async def write(self, offset: int, data: Bytes) -> None:
        for at in range(0, len(data), CHUNK // 4):
            await self._parcels.add(steps.Data(offset + at, bytes(data[at : at + CHUNK // 4])))

    async def finish(self, name: bytes, entry: Entry, *, replace: bool = True) -> bool:
        attributes, kept = _attributes(entry)
        await self._parcels.add(steps.End(attributes))
        return kept

    async def discard(self) -> None:
        await self._parcels.add(steps.End(None))


@asynccontextmanager
async def sending(store: Store, address: steps.Address) -> AsyncIterator[InboxFolder]:
    """The put counts only once the block has ended without an error."""
    roster, parcels = store.roster, Parcels(store)
    roster.writing = True
    await roster.ask_quorum([anchored_layout(roster)], roster.prepare)
    await parcels.add(address)
    yield InboxFolder(parcels)
    await parcels.finish()
