"""Put a tree in the inbox, with the public key alone: nothing is read, and no lease is taken."""

import errno
import logging
import stat
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Self

import msgspec

from keylessfs.backends import BackendError, Bytes
from keylessfs.errors import Error
from keylessfs.files.folder import CHUNK, Entry
from keylessfs.fs.records import NAME_MAX, refusal
from keylessfs.store.codec import Codec
from keylessfs.store.connection import Connection
from keylessfs.store.discovery import table
from keylessfs.store.errors import NoRoom
from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing, list_folder, put_parcel
from keylessfs.store.records import INBOX, NONCE_SIZE, Kind, ObjectId, encode
from keylessfs.upkeep.inbox import records as steps
from keylessfs.volume import compression
from keylessfs.volume.opening import (
    anchored_layout,
    anchored_room,
    require_present_places,
    vet_anchored_layout,
)
from keylessfs.volume.settings import Settings

log = logging.getLogger(__name__)

_FRAMING = 16


def _generation(conns: Iterable[Connection]) -> bytes:
    return max((each for conn in conns for each in conn.anchors), default=b"")


def _require_one_layout(store: Store) -> None:
    """Only a commit tells whether a new layout came into force, and a sender can't read one."""
    newest = anchored_layout(store.roster)
    if not newest.key_check:
        raise Error("the volume no longer has a key file, nor an inbox. Run this put again.")
    if rows := [
        (conn, "holds an anchor of an earlier layout")
        for conn in store.roster.conns
        # A refresh may give the same layout a new id.
        if any(not x.layout.is_like(newest) for x in conn.anchors.values())
    ]:
        raise Error(
            f"the volume is being reshaped, so a put might not arrive{table(rows)}\n"
            "Run this again when `keylessfs reshape` has finished. If it has, remove from this "
            "config the backends that have left, or have `keylessfs fsck --repair` run."
        )


class _Waiting:
    """The puts that were in the inbox before this one. Each needs its room again to be taken in."""

    def __init__(self, store: Store, codec: Codec) -> None:
        self._store, self._codec = store, codec
        self._listing: Listing | None = None
        self._sizes: dict[ObjectId, int] = {}

    async def each_fits(self, room: int) -> bool:
        if self._listing is None:
            roster = self._store.roster
            self._listing = await list_folder(roster, INBOX, roster.quorum(self._codec.layout))
        parcels, sizes = self._listing.objects, Counter[int]()
        counts = Counter(parcel.epoch for parcel in parcels)
        for parcel, holders in parcels.items():
            if counts[parcel.epoch] * steps.PARCEL_SIZE > room:
                if parcel not in self._sizes:
                    self._sizes[parcel] = await self._size(parcel, holders)
                sizes[parcel.epoch] += self._sizes[parcel]
        return all(size <= room for size in sizes.values())

    async def _size(self, parcel: ObjectId, holders: Mapping[Connection, int]) -> int:
        for conn, index in holders.items():
            with suppress(BackendError):  # another backend tells, or it has been taken in
                share = await conn.size(self._store.secret.names(parcel, index + 1)[index])
                size = int(share * self._codec.shares / self._codec.traits.overhead)
                return min(steps.PARCEL_SIZE, size)
        return 0


class Parcels:
    def __init__(self, store: Store, *, compress: bool = True) -> None:
        _require_one_layout(store)
        self._store = store
        self._codec = store.codec(anchored_layout(store.roster))
        wish = self._codec.traits.compression
        self._compresses = wish == "always" or (wish == "optional" and compress)
        self._generation = _generation(store.roster.conns)
        self._missed: set[int] = set()
        self._members = store.roster.usable()
        self._id = int.from_bytes(store.host.random(8))
        self._steps: list[msgspec.Raw] = []
        self._size = self._count = self._sent = 0
        self._waiting = _Waiting(store, self._codec)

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
        content = compression.wrap(encode(self._steps), allowed=self._compresses)
        self._sent += len(content)
        try:
            await self._require_room(len(content))
            self._missed |= await put_parcel(store, codec, parcel, content)
        except NoRoom:
            await self._withdraw()
            raise
        self._steps, self._size, self._count = [], 0, self._count + 1

    async def _require_room(self, size: int) -> None:
        """The parcels go only once the put is taken in, so it has to fit twice."""
        left = await anchored_room(self._store) - size
        if left < self._sent:
            raise NoRoom(
                "the backends are too full for this put, which needs its room twice until it is "
                "taken in. Make room on them, or put less at a time."
            )
        if not await self._waiting.each_fits(left):
            raise NoRoom(
                "the backends are too full for this put, since an earlier one needs the room to be "
                "taken in. Mount the volume with the private key, or make room on them."
            )

    async def _withdraw(self) -> None:
        roster, parse = self._store.roster, self._store.secret.parse

        async def delete_on(conn: Connection) -> None:
            await conn.delete(
                await conn.list(INBOX, lambda x: (y := parse(x)) and y[0].epoch == self._id)
            )

        await roster.run(roster.usable(), delete_on)

    async def finish(self) -> None:
        await self._send(last=True)
        # Refresh and reshape change the anchors before they clear the inbox of older puts, and
        # replace takes them from the old place.
        roster = self._store.roster
        if self._missed:
            await roster.revive()  # one that has been replaced refuses puts too
        answered = await roster.ask_quorum([self._codec.layout], roster.probe)
        disowned = any(not conn.anchors for conn in self._members)
        # A backend that has gone quiet is remembered with anchors that may since be deleted.
        if disowned or {_generation(answered), _generation(roster.conns)} != {self._generation}:
            raise Error("the volume's backends or keys changed during this put. Run it again.")
        _require_one_layout(self._store)
        await require_present_places(self._store)
        if self._missed:
            log.warning(
                "%s did not get all of this put, so it survives the loss of fewer backends%s\n"
                "Once they are back, run `keylessfs fsck --repair` with the private key. "
                "A writable mount with that key takes the put in, and mends this too.",
                ", ".join(map(roster.label, sorted(self._missed))),
                table([(conn, conn.state) for conn in roster.conns if not conn.usable]),
            )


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
async def sending(
    store: Store, settings: Settings, address: steps.Address, *, wait: bool = True
) -> AsyncIterator[InboxFolder]:
    """The put counts only once the block has ended without an error.

    With `wait`, each parcel waits for every backend that is well, and not just for a quorum.
    """
    roster = store.roster
    roster.writing, roster.patient = True, wait
    if wait:
        await roster.revive()  # one that was slow to show its anchor may be well
    vet_anchored_layout(store, settings)
    parcels = Parcels(store, compress=settings.compression)
    await roster.ask_quorum([anchored_layout(roster)], roster.prepare)
    roster.patience.seconds = settings.patience
    await parcels.add(address)
    yield InboxFolder(parcels)
    await parcels.finish()
