"""Take in what machines with only the public key have put: commit first, and delete after.

The catalog lists the puts that are taken in and may still have parcels, so that none is taken
twice however this is interrupted.
"""

import logging
from collections import Counter, defaultdict

from keylessfs.errors import Error
from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.records import ROOT, Caller
from keylessfs.schemes.quorum import least_quorum
from keylessfs.store.codec import WrongKey
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Damaged, NoRoom, Unavailable, Unreadable
from keylessfs.store.host import Pace
from keylessfs.store.parcels import Listing, get_parcel, list_folder
from keylessfs.store.records import INBOX, ObjectId, decode
from keylessfs.store.scrub import Verdict
from keylessfs.upkeep.inbox.records import PARCEL_SIZE, STAMP_SIZE, Step, stamp
from keylessfs.upkeep.inbox.unpacking import WORKPLACE, Unpacking, remove_tree
from keylessfs.volume import compression
from keylessfs.volume.records import TAKEN
from keylessfs.volume.volume import Volume

log = logging.getLogger(__name__)

_REMEDY = "`keylessfs refresh` takes in what can be read of them, and deletes the rest"
_NOT_PURGED = (
    "the inbox on {} may still hold puts that were taken in, and so files that were deleted since. "
    "Run this again once every backend has caught up."
)
_NEWS = {
    "renamed": "could not have their paths, and got names that end in .inbox-1 or the like",
    "given up": "were unfinished or damaged, and are deleted. What could be read of them has "
    "names with .incomplete",
    "no room": "were unfinished, and are deleted. There was no room to save any of them",
    "unfinished": f"are not finished, and wait. If their senders have stopped, {_REMEDY}",
    "unreadable": f"can't be read, and are kept. If every backend is there, {_REMEDY}",
    "other key": "were sent for a key that the volume no longer has, and are kept. A reshape back "
    "to that key file takes them in",
}


async def take_in_at_mount(filesystem: Filesystem) -> None:
    """Nothing in the inbox keeps a volume from being mounted."""
    try:
        await take_in(filesystem)
    except (Error, OSError) as error:
        log.warning("the inbox is left for the next mount: %s", error)


def may_hold_puts(volume: Volume) -> bool:
    """Only a volume with a key file has senders, and the others are spared a listing.

    The config keeps its key until a reshape that drops it has ended, so that counts too.
    """
    return volume.shape.has_key_file or volume.store.user.key is not None


async def take_in(filesystem: Filesystem) -> None:
    volume = filesystem.volume
    async with volume.maintenance.exclusive():
        inbox = await _look(filesystem, volume.roster.quorum(volume.codec.layout))
        await inbox.empty(give_up=False)
    for note in inbox.notes():
        log.warning("%s", note)


async def purge_taken(volume: Volume) -> list[str]:
    """Delete the parcels of puts that are taken in, since their files may be deleted by now.

    Gives notes on those that stay.
    """
    if not may_hold_puts(volume):
        return []
    async with volume.maintenance.exclusive():
        taken = await _taken(volume)
        await (await _look(Filesystem(volume), len(volume.roster.conns))).retire_puts(taken)
        listing = await list_folder(volume.roster, INBOX, len(volume.roster.conns))
    left = {x.name for parcel, at in listing.objects.items() if parcel.epoch in taken for x in at}
    left |= {x.name for x in volume.roster.usable() if x not in listing.answered}
    return [_NOT_PURGED.format(", ".join(sorted(left)))] if left else []


async def _taken(volume: Volume) -> set[int]:
    return {int.from_bytes(key[1:]) async for x in volume.catalog().items(*TAKEN) for key, _ in x}


async def before_resharing(volume: Volume) -> None:
    """Needs the guard, as do the two below."""
    inbox = await _look(Filesystem(volume), len(volume.roster.conns))
    await inbox.empty(give_up=False)
    for note in inbox.notes():
        log.warning("%s", note)
    inbox.require_readable()


async def before_dropping_layouts(volume: Volume) -> list[str]:
    """Take in what was acknowledged under the old layouts, while their key and members remain.

    The new anchors are stored by now, so a sender that has yet to finish will fail.
    """
    inbox = await _look(Filesystem(volume), len(volume.roster.conns))
    inbox.require_every_put_listed()
    await inbox.empty(give_up=inbox.sees_all)
    inbox.require_readable()
    return inbox.notes("renamed", "given up", "no room")  # `after_resharing` meets what is kept


async def after_resharing(volume: Volume) -> list[str]:
    """Leave no parcel of the old sharing behind. Gives notes for the user."""
    inbox = await _look(Filesystem(volume), len(volume.roster.conns))
    await inbox.empty(give_up=True)
    if inbox.spared:
        await volume.maintenance.heal()
        if not await inbox.retire_spared():
            for note in inbox.notes():
                log.warning("%s", note)
            raise Unavailable(
                "a backend is behind, so puts that were taken in stay in the inbox under the old "
                "sharing. Run `keylessfs fsck --repair`, and then this again."
            )
    return inbox.notes()


async def _look(filesystem: Filesystem, needed: int) -> "_Inbox":
    volume = filesystem.volume
    if not may_hold_puts(volume):
        return _Inbox(filesystem, Listing())
    return _Inbox(filesystem, await list_folder(volume.roster, INBOX, needed))


def _is_finished(parcels: list[ObjectId]) -> bool:
    return parcels[-1].number % 2 == 1


class _Inbox:
    def __init__(self, filesystem: Filesystem, listing: Listing) -> None:
        self._filesystem = filesystem
        self._volume = volume = filesystem.volume
        self._listing = listing
        self.news: Counter[str] = Counter()
        self.spared: list[ObjectId] = []
        """Parcels of puts that are taken in, which a backend that is behind still needs."""
        self.sees_all = {x.member for x in listing.answered} >= set(volume.shape.places)

    def notes(self, *only: str) -> list[str]:
        return [
            f"puts in the inbox that {_NEWS[what]}: {count}"
            for what, count in self.news.items()
            if what in only or not only
        ]

    def require_readable(self) -> None:
        """A put that lacks only an absent backend must not lose the shares that it has."""
        if self.news["unreadable"] and not self.sees_all:
            raise Unavailable(
                "the inbox holds a put that can't be read while a backend is away. "
                "Reconnect or replace that backend, and run this again."
            )

    def require_every_put_listed(self) -> None:
        """The backends that did not answer must be too few to have been a sender's quorum."""
        answered = {conn.member for conn in self._listing.answered}
        for coding in self._volume.shape.codings:
            layout = coding.layout
            absent = [member for member in layout.members if member not in answered]
            quorum = least_quorum(len(layout.members), layout.threshold)
            if layout.key_check and len(absent) >= quorum:
                raise Unavailable(
                    f"the inbox of {', '.join(map(self._volume.roster.label, absent))} can't be "
                    "listed, and may hold puts. Reconnect them, and run this again."
                )

    async def empty(self, *, give_up: bool) -> None:
        volume = self._volume
        if not may_hold_puts(volume):
            return
        puts: dict[int, list[ObjectId]] = defaultdict(list)
        for parcel in sorted(self._listing.objects):
            puts[parcel.epoch].append(parcel)
        taken = await _taken(volume)
        gone = taken - puts.keys()
        # A sender that began under the present anchors may still be at work, and succeed. So may
        # one that goes by later anchors, which an interrupted refresh has left.
        present = volume.shape.codings[-1].generation
        later = {x for conn in volume.roster.conns for x in conn.anchors if x > present}
        live = set(map(stamp, {present, *later}))
        # Apart from the new ones, or a backend that is always a little late would keep them all.
        await self.retire_puts(taken, give_up=give_up)
        new: list[ObjectId] = []
        room = await volume.free_space() if puts.keys() - taken else 0
        for put in sorted(puts.keys() - taken):
            # Senders leave room for the second copy of one put, and not of all.
            if (len(new) + len(puts[put])) * PARCEL_SIZE > room:
                await self._retire(new, give_up=give_up)
                new = []
            stale = give_up and puts[put][0].nonce[-STAMP_SIZE:] not in live
            try:
                if await self._take(put, puts[put], stale=stale):
                    new += puts[put]
            except NoRoom:
                if _is_finished(puts[put]) or not (stale and self.sees_all):
                    raise
                # It was never acknowledged, and may be the very thing that fills the backends.
                self.news["no room"] += 1
                new += puts[put]
        await self._retire(new, give_up=give_up)
        if self.sees_all:
            # Not in the run that deletes: a share that a sender left on its way may land late.
            volume.maintenance.forget_taken(gone)

    async def _take(self, put: int, parcels: list[ObjectId], *, stale: bool) -> bool:
        finished = _is_finished(parcels)
        if not (finished or stale):
            self.news["unfinished"] += 1
            return False
        filesystem = self._filesystem
        await remove_tree(filesystem, ROOT, WORKPLACE)
        root = await filesystem.stat(ROOT)
        owner = Caller(root.uid, root.gid)
        workplace, _ = await filesystem.create(ROOT, WORKPLACE, 0o040700, owner)
        unpacking = Unpacking(filesystem, workplace)

        def record() -> None:
            self._volume.maintenance.mark_taken(put)

        heard_all = self._volume.roster.roll_call()
        try:
            try:
                await self._unpack(parcels, unpacking)
                if finished:
                    if not await unpacking.deliver(record, whole=True):
                        self.news["renamed"] += 1
                    return True
            except (Unreadable, Damaged, OSError):  # counted below, and reported
                self.sees_all &= heard_all()  # the fault may lie in reading its destination
            if not stale:
                self.news["unreadable"] += 1
                return False
            if not self.sees_all:
                raise Unavailable("a backend failed while the inbox was read. Run this again.")
            await unpacking.deliver(record, whole=False)
            self.news["given up"] += 1
            return True
        except WrongKey:
            self.news["other key"] += 1
            return False
        finally:
            await remove_tree(filesystem, ROOT, WORKPLACE)

    async def _unpack(self, parcels: list[ObjectId], unpacking: Unpacking) -> None:
        store = self._volume.store
        for at, parcel_id in enumerate(parcels):
            if parcel_id.number // 2 != at:
                raise Unreadable("a parcel is missing")
            parcel = await get_parcel(store, parcel_id, self._listing)
            holders = self._listing.objects[parcel_id]
            if parcel.survey is None or parcel.survey.margin < 0:
                verdicts = [parcel.verdicts.get(conn, Verdict.AWAY) for conn in holders]
                self.sees_all &= Verdict.AWAY not in verdicts
            content = await store.host.compute(parcel.content, PARCEL_SIZE, Pace())
            for step in decode(compression.unwrap(content, PARCEL_SIZE), list[Step]):
                await unpacking.take(step)

    async def retire_puts(self, taken: set[int], *, give_up: bool = False) -> None:
        """Not during a reshape: a backend that catches up then gets no earlier commit."""
        if len(self._volume.shape.codings) == 1:
            parcels = [x for x in self._listing.objects if x.epoch in taken]
            await self._retire(parcels, give_up=give_up)

    async def retire_spared(self) -> bool:
        spared, self.spared = self.spared, []
        await self._retire(spared, give_up=False)
        return not self.spared

    async def _retire(self, parcels: list[ObjectId], *, give_up: bool) -> None:
        """A backend that is behind has a put only as parcels, so they stay until it catches up.

        With `give_up`, that holds only for finished puts, since no other was acknowledged.
        """
        if not parcels:
            return
        await self._volume.maintenance.confirm()
        needed: set[int] = set()
        if not await self._volume.maintenance.nothing_is_owed():
            needed = {x.epoch for x in parcels if not give_up or _is_finished([x])}
        self.spared += [x for x in parcels if x.epoch in needed]
        await self._delete([x for x in parcels if x.epoch not in needed])

    async def _delete(self, parcels: list[ObjectId]) -> None:
        names: dict[Connection, list[str]] = defaultdict(list)
        for parcel in parcels:
            for conn, index in self._listing.objects[parcel].items():
                names[conn].append(self._volume.store.secret.names(parcel, index + 1)[index])
        await self._volume.roster.run(names, lambda conn: conn.delete(names[conn]))
