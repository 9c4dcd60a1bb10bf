"""Pay members the shares that they are owed, and rewrite those that reads found bad."""

import logging
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import partial

import trio

from keylessfs.backends import Full, Missing
from keylessfs.errors import Error
from keylessfs.progress import for_each
from keylessfs.store import scrub
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Unreadable
from keylessfs.store.objects import Store
from keylessfs.store.parcels import Parcel, get_parcel, list_folder
from keylessfs.store.priority import Priority, Urgency
from keylessfs.store.records import COMMITS, Kind, ObjectRef
from keylessfs.volume import catalog
from keylessfs.volume.history.repair_marks import RepairMarks
from keylessfs.volume.maintenance import inventory
from keylessfs.volume.records import Debt, pack_key, parse_pack
from keylessfs.volume.state import State
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.view import View
from keylessfs.volume.write.writer import Writer

log = logging.getLogger(__name__)

_FIRST_RETRY, _LAST_RETRY = 1.0, 600.0
_TO_FIND_A_GAP = 1.0


async def supply(
    store: Store, ref: ObjectRef, member: int, conn: Connection, *, trust: bool = True
) -> bool:
    """Give a backend that member's share of an object unless it has it, and say if it lacked it.

    With `trust`, a share of the right size is taken to be good.
    """
    codec = store.codec_of(ref)
    members = codec.members(ref.id)
    if member not in members:
        return False
    index = members.index(member)
    name = codec.names(ref.id)[index]
    with suppress(Missing):
        size, stripes = codec.share_size(ref.size), codec.geometry(ref.size).stripes
        if await conn.size(name) == size:
            if trust:
                return False
            rows = codec.rows(ref.size, await conn.get(name, 0, size), stripes)
            if all(codec.check(ref, index, rows, 0).good):
                return False
    shares = await scrub.rebuild_cheaply(store, ref, [index])
    await conn.put_verified(member, name, shares[index])
    return True


async def supply_commits(volume: State, member: int, conn: Connection) -> None:
    """Give a backend that member's shares of the commits that a mount would read now."""
    store, chain = volume.store, volume.chain  # first, so that the listing has all of them
    listing = await list_folder(store.roster, COMMITS, store.roster.quorum(volume.codec.layout))
    if volume.writer:
        volume.writer.gaps.forget_commits(member)
    for commit_id in chain:
        if commit_id not in volume.chain:
            break  # a checkpoint has overtaken them
        if conn in listing.objects.get(commit_id, ()) and conn not in volume.history.lacking:
            continue
        try:
            await supply_parcel(store, await get_parcel(store, commit_id, listing), member, conn)
        except (Unreadable, Missing):
            if commit_id in volume.chain:
                raise
    volume.history.lacking.discard(conn)


async def deliver_commits(volume: State) -> None:
    """Give the newest commits to each backend that is only slow, so that it can be pruned."""
    debts = volume.writing().debts
    for member in debts.all():
        await debts.wait_for_uploads(member)
        for conn in volume.roster.usable([member]) if member in debts.all() else ():
            with suppress(Error):  # it stays unswept, and the caller says so
                await supply_commits(volume, member, conn)


async def supply_parcel(store: Store, parcel: Parcel, member: int, conn: Connection) -> None:
    found = parcel.survey
    if found is None:
        raise Unreadable(
            f"{parcel.id.kind.name.lower()} {parcel.id.number} has too few good shares"
        )
    if member in (members := found.codec.members(parcel.id)):
        index = members.index(member)
        shares = await scrub.rebuild(store, found, [index])
        name = found.codec.names(parcel.id)[index]
        await conn.put_verified(member, name, shares[index])


async def _lacks_only(volume: State, conn: Connection, debt: Debt) -> bool:
    parse = volume.store.secret.parse
    held = (parse(name) for name in await conn.list(COMMITS, parse))
    return any(x and x[0].number == debt.last_commit for x in held)


async def look_for_gaps(volume: State) -> None:
    """For a new writer: what the members that the head records as behind are seen to lack of it.

    Repair needs no lease, so it can bring them up to date without a commit that says so.
    """
    writer, history = volume.writing(), volume.history
    if not (owed := history.commits[-1].owed):
        return
    listing = {conn.member for conn in history.listing.objects[history.head] if conn.usable}
    writer.gaps.add_commit(owed.keys() - listing, history.head.number)
    conns = {member: conn for member in owed for conn in volume.roster.usable([member])}
    tree, first = volume.view.catalog.frozen(), min(debt.first_pack for debt in owed.values())

    async def lacking(ref: ObjectRef) -> list[int]:
        codec = volume.store.codec_of(ref)
        names = zip(codec.members(ref.id), codec.names(ref.id), strict=True)
        return [x for x, name in names if x in conns and not await _holds(conns[x], name)]

    # To keep a commit in vain costs only room, so in doubt there is no gap.
    with trio.move_on_after(_TO_FIND_A_GAP if conns else 0), suppress(Error):
        async for pack in catalog.packs(tree, first, lost=[]):
            if members := await lacking(pack.ref):
                writer.gaps.add_pack(members, pack.ref.number, pack.ref.id)
                return
        async for ref, _ in catalog.nodes(tree, tolerant=True):
            if members := await lacking(ref):
                writer.gaps.add_node(members, history.head.number, ref.id)
                return


async def announce_repair(volume: State) -> None:
    """Before shares are rebuilt for members that are behind, other than by paying them."""
    if volume.writer:
        volume.writer.gaps.forget(x for x in volume.shape.places if volume.roster.usable([x]))
        return
    history, holders = volume.history, volume.roster.holders
    if any(x in holders and not holders[x].fault for x in history.commits[-1].owed):
        await RepairMarks(volume.store).post(history.head, history.codec.layout)


def conclude_repair(volume: State) -> None:
    """It may also have filled members that had no anchor when it began, or that came back since."""
    if writer := volume.writer:
        holders = volume.roster.holders
        writer.gaps.forget(x for x in holders if not holders[x].fault)
        if writer.keeps_more_than_recorded():
            volume.touch()


async def _holds(conn: Connection, name: str) -> bool:
    try:
        await conn.size(name)
    except Missing:
        return False
    return True


async def _has_gap(conn: Connection, member: int, first_pack: int, view: View) -> bool:
    async for ref in catalog.objects(view.catalog, first_pack, []):
        codec = view.store.codec_of(ref)
        names = dict(zip(codec.members(ref.id), codec.names(ref.id), strict=True))
        if member in names and not await _holds(conn, names[member]):
            return True
    return False


async def pay(volume: State, member: int, *, only_recent: bool = False) -> None:
    """Needs the upkeep lock, and takes the writer's. The debt stays unless all of it is paid."""
    writer = volume.writing()
    if writer.debts.all().keys() == {member}:
        conn, first = volume.roster.holders[member], writer.debts.all()[member].first_pack
        await writer.retention.rule_out(conn, partial(_has_gap, conn, member, first))
    try:
        await _pay(volume, member, only_recent=only_recent)
    finally:
        # It may have failed only after its last share, and then every member is up to date.
        if writer.keeps_more_than_recorded():
            volume.touch()


async def _pay(volume: State, member: int, *, only_recent: bool) -> None:
    writer, conn = volume.writing(), volume.roster.holders[member]
    with writer.debts.paying(member, only_recent=only_recent) as debt:
        if debt is None:
            return
        unpaid: list[Unreadable] = []
        gaps: list[tuple[bytes, bytes]] = []

        async def pay_one(ref: ObjectRef) -> None:
            if only_recent and ref.id.epoch != writer.lease.epoch:
                return
            try:
                if await supply(volume.store, ref, member, conn):
                    writer.debts.delivered += 1
            except Unreadable as error:
                unpaid[:] = [error]  # the others can still be paid
            except Full:
                if ref.id.kind is Kind.PACK:
                    writer.gaps.add_pack([member], ref.number, ref.id)
                raise

        async def gaps_last(refs: AsyncIterator[ObjectRef]) -> AsyncIterator[ObjectRef]:
            """A gap may be all that the member lacks, so none is filled while it still counts."""
            last = []
            async for ref in refs:
                if writer.gaps.is_gap(member, ref.id):
                    last.append(ref)
                else:
                    yield ref
            writer.gaps.forget([member], writer.lease.epoch if only_recent else None)
            for ref in last:
                yield ref

        first = debt.first_pack
        if not await _lacks_only(volume, conn, debt):
            first = 0
            if only_recent and member not in writer.debts.older():
                writer.debts.add([member], Debt(1, 0, 0))  # the rest must be looked over too
        # What a commit under way has run up shows in the catalog and the chain only at its end.
        async with writer.lock:
            owed = inventory.objects(volume, volume.view.catalog.frozen(), first, gaps)
        with Urgency(Priority.BULK).applied():
            await for_each(gaps_last(owed), pay_one, inventory.width(volume))
        await supply_commits(volume, member, conn)
        if unpaid:
            raise unpaid[0]
        if gaps:
            raise Unreadable("part of the catalog can't be read")
    if member in writer.last.owed and member not in writer.debts.older():
        level = logging.DEBUG if only_recent else logging.INFO
        log.log(level, "backend %s has all that it was owed", conn.name)
        volume.touch()


def record_is_outdated(writer: Writer) -> bool:
    """Whether the newest commit says that a member is owed shares, which now has them all."""
    return bool(writer.last.owed.keys() - writer.debts.recorded().keys())


async def _mend(volume: State, ref: ObjectRef) -> None:
    if ref.id.kind is Kind.PACK:
        entry = await when_unblocked(volume.view.catalog.get, pack_key(ref.number))
        if entry is None or parse_pack(entry).ref != ref:
            return
        volume.writing().gaps.forget_pack(ref.id)
    if await scrub.rewrite(volume.store, await scrub.examine(volume.store, ref)):
        log.warning("a bad share of %s was rewritten", ref)


async def heal(volume: State) -> bool:
    """Do what can be done now, and say whether any of it failed."""
    failed = await _pay_all(volume)
    await _mend_all(volume)
    return not await _record_payments(volume.writing()) or failed


async def _record_payments(writer: Writer) -> bool:
    """Until a commit says so, no other machine knows that the volume is whole again."""
    if record_is_outdated(writer):
        writer.touch()
        try:
            await writer.sync()
        except Error as error:
            log.warning("a backend has caught up, but no commit could record that: %s", error)
            return False
    return True


async def _pay_all(volume: State) -> bool:
    debts, failed = volume.writing().debts, False
    async with volume.upkeep:
        for member in debts.all():
            if not any(not conn.slow for conn in volume.roster.usable([member])):
                continue
            try:
                await pay(volume, member)
            except Error as error:
                log.warning("member %d is still owed shares: %s", member, error)
                failed = True
    return failed


async def _mend_all(volume: State) -> None:
    damaged = volume.store.damage.refs
    async with volume.upkeep:
        while damaged:
            ref, _ = damaged.popitem()
            try:
                await _mend(volume, ref)
            except Error as error:
                log.warning("a bad share of %s stays until fsck: %s", ref, error)


async def keep_healing(volume: State) -> None:
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_keep_paying, volume)
        nursery.start_soon(_keep_mending, volume)


async def _keep_mending(volume: State) -> None:
    damage = volume.store.damage
    while not volume.writing().lease.lost:
        await damage.reported.wait()
        await trio.sleep(_FIRST_RETRY)
        damage.reported = trio.Event()
        await _mend_all(volume)


async def _keep_paying(volume: State) -> None:
    writer, delay = volume.writing(), _FIRST_RETRY
    debts = writer.debts
    while not writer.lease.lost:
        debts.changed, debts.background = trio.Event(), trio.CancelScope()
        failed = False
        with debts.background:
            failed = await _pay_all(volume)
        failed |= not await _record_payments(writer)
        delay = min(2 * delay, _LAST_RETRY) if failed else _FIRST_RETRY
        if not (debts.all() or record_is_outdated(writer)):
            await debts.changed.wait()
        with trio.move_on_after(delay):
            await volume.roster.returned.wait()
