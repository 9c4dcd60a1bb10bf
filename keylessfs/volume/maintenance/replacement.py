"""Rebuild one member at a new place. Like repair, this needs only a threshold of backends."""

import logging
from collections.abc import Callable
from contextlib import AsyncExitStack, nullcontext, suppress

import trio

from keylessfs.backends import BackendError, Missing
from keylessfs.errors import Error, UsageError
from keylessfs.progress import Progress, for_each, silent
from keylessfs.store import anchor as anchors
from keylessfs.store.connection import Connection
from keylessfs.store.discovery import find_anchors
from keylessfs.store.errors import Unavailable, Unreadable
from keylessfs.store.membership import NO_ANCHOR
from keylessfs.store.parcels import get_parcel, list_folder
from keylessfs.store.records import ANCHORS, INBOX, LEASES, Kind, ObjectId, ObjectRef
from keylessfs.volume.history import announcement
from keylessfs.volume.lease import copy_lease
from keylessfs.volume.maintenance import departures, healing, inventory, old_versions, other_states
from keylessfs.volume.records import Shape
from keylessfs.volume.state import State
from keylessfs.volume.tree.btree import Tree

_PATIENT_FOR = 4  # objects: once so many stay unreadable, it is no passing fault

log = logging.getLogger(__name__)


def _require_staying(volume: State, old: Connection, member: int) -> None:
    # Without a writer, the reshape may need this member's place filled before it can go on.
    if volume.writer and member not in volume.codec.layout.members:
        raise UsageError(
            f"{old.name} is being removed by a reshape that is unfinished, so it needs no "
            "successor. Run that reshape again."
        )


def _require_no_doubt(volume: State, old: Connection, member: int) -> None:
    """Such a commit's objects can't be found and rebuilt, so their shares would be left behind."""
    history, roster = volume.history, volume.roster
    can_write = roster.quorate(history.layouts, roster.usable()) and not volume.lease_refused
    for doubt in () if volume.writer else history.doubts:
        number = doubt.id.number
        if not doubt.hopeless and old in history.listing.objects[doubt.id]:
            raise Error(
                f"{old.name} holds part of commit {number}, which can't be read while "
                "other backends are away. Reconnect those, or replace them first if they are lost."
            )
        # The successor would testify that the commit was never acknowledged.
        if member not in doubt.may_hold:
            continue
        if can_write and not doubt.hopeless:
            raise Error(
                f"commit {number} can't be read without {old.name}, so replacing that would give "
                "it up. Reconnect the missing backends. Only if they are lost for good, mount with "
                "--accept-rollback, and run this again."
            )
        log.warning(
            "commit %d can't be read, and may be given up with %s. The volume would then lack "
            "its latest changes.",
            *(number, old.name),
        )


async def _supply(
    volume: State, ref: ObjectRef, member: int, old: Connection, new: Connection, *, patient: bool
) -> bool:
    """False if the object is past repair. A backend's passing fault must not look like that."""
    for pause in (0.5, 2.0, None) if patient else (None,):
        try:
            if await healing.supply(volume.store, ref, member, new, trust=False):
                volume.give_way()
        except Unreadable as error:
            # One that has shown its anchor since the volume was opened is not known to be dead.
            silent = (x for x in volume.roster.conns if x.fault or x.denial)
            away = [x for x in silent if x is not old or old.anchors]
            if away:
                raise Unreadable(
                    f"{error}, and {', '.join(x.name for x in away)} may hold the rest. Reconnect "
                    "that, or if it is gone for good, leave it out of the config for this command."
                ) from None
            if pause:
                await trio.sleep(pause)
        else:
            return True
    if old.anchors:
        # Its share may still give part of the object, or all of it with a share from a backup.
        codec = volume.store.codec_of(ref)
        await _copy_share(
            codec.names(ref.id)[codec.members(ref.id).index(member)], member, old, new
        )
    return False


def _is_share_of(volume: State, member: int, parcel: ObjectId, index: int) -> bool:
    """The old path may show another member's shares, which the new place must never see."""
    return member in volume.codec.members(parcel)[index : index + 1]


async def _copy_share(name: str, member: int, old: Connection, new: Connection) -> None:
    with suppress(Missing):
        await new.put_share(member, name, await old.get(name, 0, await old.size(name)))


async def _supply_inbox(
    volume: State, member: int, old: Connection, new: Connection, done: set[ObjectId]
) -> None:
    """Puts that were acknowledged to their senders, and that no catalog knows of yet."""
    if not volume.shape.has_key_file:
        return
    store = volume.store
    listing = await list_folder(volume.roster, INBOX, len(volume.roster.conns))
    for parcel in sorted(listing.objects.keys() - done):
        try:
            await healing.supply_parcel(
                store, await get_parcel(store, parcel, listing), member, new
            )
            done.add(parcel)
        except Unreadable:
            # The rest may be on its way, or on a backend that is away: keep the share as it is.
            index = listing.objects[parcel].get(old)
            if index is not None and _is_share_of(volume, member, parcel, index):
                name = store.secret.names(parcel, index + 1)[index]
                await _copy_share(name, member, old, new)  # unless it has been taken in since


async def replace(
    volume: State,
    member: int,
    old: Connection,
    new: Connection,
    switch: Callable[[], None],
    progress: Progress = silent,
) -> int:
    """Fill `new`, call `switch` to record it, and use it. Gives how many objects were past repair.

    `old` loses its anchors if it answers: see `is_disowned`. Run again, this skips the shares
    that `new` has.
    """
    roster, writer = volume.roster, volume.writer
    async with volume.upkeep:
        volume.require_no_downgrade()
        _require_staying(volume, old, member)
        _require_no_doubt(volume, old, member)
        await roster.prepare(new)
        await roster.admit(new, member, volume.shape.floors[member])
        distinct = await _tell_apart(volume, old, new)
        await volume.sync()
        catalog = volume.view.catalog.frozen()
        horizon = writer.last.tail.pack if writer else 0
        total, done = await inventory.count(volume, catalog), 0
        lost: set[ObjectId] = set()

        async def copy(ref: ObjectRef) -> None:
            nonlocal done
            if not await _supply(volume, ref, member, old, new, patient=len(lost) < _PATIENT_FOR):
                lost.add(ref.id)
            done += 1
            progress("rebuilding shares", done, total)

        async def copy_all(catalog: Tree, first: int) -> None:
            gaps: list[tuple[bytes, bytes]] = []
            refs = inventory.objects(volume, catalog, first, gaps)
            await for_each(refs, copy, inventory.width(volume))
            if len(gaps) > sum(each.kind is Kind.NODE for each in lost):
                raise Unreadable("a backend failed while the catalog was read. Run this again.")

        await copy_all(catalog, 0)
        with suppress(*((Unreadable,) if lost else ())):  # the ancestry may be among them
            await other_states.supply_forks(volume, member, new)
        if _others_may_lag(volume, member):
            warning = await other_states.supply_kept(volume, member, new)
            if warning:
                log.warning("%s", warning)
        parcels: set[ObjectId] = set()
        await _supply_inbox(volume, member, old, new, parcels)
        async with AsyncExitStack() as still:
            if writer:
                await still.enter_async_context(writer.lock)
            # A pack that went to the old place unseen might need that share to be rebuilt.
            async with writer.packer.paused() if writer else nullcontext():
                if writer:
                    await copy_all(volume.view.catalog.frozen(), horizon)
                await healing.supply_commits(volume, member, new)
                await _supply_inbox(volume, member, old, new, parcels)
                await _require_no_rival(volume)
                await copy_lease(volume.store, new, volume.codec.layout, volume.chain[-1])
                await _anchor(volume, member, new)
                await roster.admit(new, member, volume.shape.floors[member])  # by that anchor now
                places = _places_without(volume, old.url) | {member: new.url}
                # Later writers and senders see the marks, and no longer count on the old place.
                async with departures.announcing(volume, old, places, member):
                    await _require_no_rival(volume)
                    await _supply_inbox(volume, member, old, new, parcels)
                    switch()
                roster.release(old)
                still.callback(old.backend.close)
                roster.add(new)
            if writer:
                writer.reshape(Shape(writer.shape.codings, places))
            if distinct:
                await _disown(volume, member, old)
                await _copy_late_parcels(volume, member, old, new, parcels)
            if writer:
                await writer.commit()
        if writer:
            await writer.lease.renew(writer.layouts)
            with suppress(*((Unreadable,) if lost else ())):  # those stay owed until a salvage
                await healing.pay(volume, member)
    return len(lost)


async def _require_no_rival(volume: State) -> None:
    """After the switch, the new place would testify that a rival's lease and commits are absent."""
    if (writer := volume.writer) is None:
        return
    try:
        await writer.lease.check(writer.layouts)
    except Unavailable:  # a threshold must do here
        leases = await list_folder(volume.roster, LEASES, len(volume.roster.conns))
        later = any(lease.epoch > writer.lease.epoch for lease in leases.objects)
        if later or len(leases.answered) < volume.codec.threshold:
            raise


def _others_may_lag(volume: State, member: int) -> bool:
    owed = volume.writer.debts.all() if volume.writer else volume.last.owed
    others = volume.shape.places.keys() - {member}
    lagging = (x in owed or not volume.roster.usable([x]) for x in others)
    return len(volume.shape.codings) > 1 or any(lagging)


def _places_without(volume: State, url: str) -> dict[int, str]:
    """If disks have traded places, the place that leaves is recorded for a member that stays."""
    places, holders = volume.shape.places, volume.roster.holders
    return places | {x: c.url for x, c in holders.items() if c.usable and places.get(x) == url}


async def _tell_apart(volume: State, old: Connection, new: Connection) -> bool:
    """Whether `old` answers and is other storage than `new`. Fails if they are the same."""
    if old.fault or not old.anchors or old.backend.location == new.backend.location:
        return False
    store = volume.store
    (name,) = store.secret.names(store.new_id(Kind.NODE, 0, 0), 1)  # garbage to gc, if it stays
    await new.put(name, b"mark")
    calls = await volume.roster.ask([old], lambda conn: conn.size(name))
    await new.delete([name])
    if calls.answers:
        raise UsageError(f"{new.url} is the same storage as {old.url}. Choose another place.")
    return isinstance(calls.failures.get(old), Missing)


async def _disown(volume: State, member: int, old: Connection) -> None:
    """With its anchor, it would count towards the quorum of a machine with the old config."""
    names = [anchor.name for anchor in old.anchors.values()]

    async def delete_anchors(conn: Connection) -> None:
        # Its path may have come to mean another disk, whose anchors have the same names.
        found = await find_anchors(conn)
        owners = {(claim.volume, claim.member) for claim in found.claims}
        if owners != {(volume.store.secret.volume_id, member)}:
            raise BackendError("it is another disk by now")
        await conn.delete(names)

    if (await volume.roster.ask([old], delete_anchors)).answers:
        old.anchors, old.doubt = {}, NO_ANCHOR
        try:
            await old_versions.purge(old, [ANCHORS], names.__contains__)
        except BackendError as error:
            log.warning("old versions of the anchors on %s may remain: %s", old.name, error)


async def _copy_late_parcels(
    volume: State, member: int, old: Connection, new: Connection, done: set[ObjectId]
) -> None:
    """Until the old place lost its anchor, senders took it for the member."""
    if not volume.shape.has_key_file:
        return
    parse = volume.store.secret.parse

    def is_late(name: str) -> bool:
        found = parse(name)
        return bool(found and found[0] not in done and _is_share_of(volume, member, *found))

    for name in await old.list(INBOX, is_late):
        await _copy_share(name, member, old, new)  # unless it has been taken in since


async def _anchor(volume: State, member: int, conn: Connection) -> None:
    """The oldest goes last, since its absence is the witness for each put until then."""
    codings = [x for x in volume.shape.codings if member in x.layout.members]
    for coding in reversed(codings):
        if anchor := anchors.rebuild(volume.roster.membership.sharing(coding.generation), member):
            await volume.roster.put_anchor(conn, anchor)
        elif coding is codings[-1]:  # a reshape can end though the old layout's members have died
            if announcement.is_stranded(volume.history, volume.roster):
                raise Error(announcement.way_on(volume.history, volume.roster))
            raise Error("too few anchors answer. Run `keylessfs fsck --repair`, then this again.")


async def record_place(volume: State, url: str) -> None:
    """After `replace`, which may have been killed before its commit, or unable to write."""
    writer = volume.writing()
    async with volume.upkeep, writer.lock:
        moved = {
            x: url for x, conn in volume.roster.holders.items() if conn.usable and conn.url == url
        }
        if (places := writer.shape.places | moved) != writer.shape.places:
            writer.reshape(Shape(writer.shape.codings, places))
        if writer.last.shape.places != places:
            await writer.commit()
