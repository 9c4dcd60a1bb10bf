"""Pay members the shares that they are owed, and rewrite those that reads found bad."""

import logging
from contextlib import suppress

import trio

from keylessfs.backends import Missing
from keylessfs.errors import Error
from keylessfs.store import survey
from keylessfs.store.errors import Unreadable
from keylessfs.store.link import Link
from keylessfs.store.objects import Store
from keylessfs.store.parcels import Parcel, get_parcel, list_folder
from keylessfs.store.records import COMMITS, Kind, ObjectRef
from keylessfs.upkeep import inventory
from keylessfs.upkeep.progress import for_each
from keylessfs.volume.blocked import settle
from keylessfs.volume.records import Debt, pack_key, parse_pack
from keylessfs.volume.volume import Volume

log = logging.getLogger(__name__)

_FIRST_RETRY, _LAST_RETRY = 1.0, 600.0


async def supply(
    store: Store, ref: ObjectRef, member: int, link: Link, *, trust: bool = True
) -> None:
    """Give a backend that member's share of an object, unless it has it.

    With `trust`, a share of the right size is taken to be good.
    """
    codec = store.codec_of(ref)
    members = codec.members(ref.id)
    if member not in members:
        return
    index = members.index(member)
    name = codec.names(ref.id)[index]
    with suppress(Missing):
        size, stripes = codec.share_size(ref.size), codec.geometry(ref.size).stripes
        if await link.size(name) == size:
            if trust:
                return
            rows = codec.rows(ref.size, await link.get(name, 0, size), stripes)
            if all(codec.check(ref, index, rows, 0).good):
                return
    shares = await survey.rebuild_cheaply(store, ref, [index])
    await link.put_verified(member, name, shares[index])


async def supply_commits(volume: Volume, member: int, link: Link) -> None:
    """Give a backend that member's shares of the commits that a mount would read now."""
    store, chain = volume.store, volume.chain  # first, so that the listing has all of them
    listing = await list_folder(store.roster, COMMITS, store.roster.quorum(volume.codec.layout))
    for commit_id in chain:
        if commit_id not in volume.chain:
            break  # a checkpoint has overtaken them
        if link in listing.objects.get(commit_id, ()) and link not in volume.history.lacking:
            continue
        try:
            await supply_parcel(store, await get_parcel(store, commit_id, listing), member, link)
        except (Unreadable, Missing):
            if commit_id in volume.chain:
                raise
    volume.history.lacking.discard(link)


async def supply_parcel(store: Store, parcel: Parcel, member: int, link: Link) -> None:
    found = parcel.survey
    if found is None:
        raise Unreadable(
            f"{parcel.id.kind.name.lower()} {parcel.id.number} has too few good shares"
        )
    if member in (members := found.codec.members(parcel.id)):
        index = members.index(member)
        shares = await survey.rebuild(store, found, [index])
        name = found.codec.names(parcel.id)[index]
        await link.put_verified(member, name, shares[index])


async def _first_owed(volume: Volume, link: Link, debt: Debt) -> int:
    parse = volume.store.secret.parse
    held = (parse(name) for name in await link.list(COMMITS, parse))
    return debt.first_pack if any(x and x[0].number == debt.last_commit for x in held) else 0


async def pay(volume: Volume, member: int) -> None:
    """Needs the upkeep lock, and takes the writer's. The debt stays unless all of it is paid."""
    writer, link = volume.writing(), volume.roster.holders[member]
    with writer.debts.paying(member) as debt:
        if debt is None:
            return
        unpaid: list[Unreadable] = []

        async def pay_one(ref: ObjectRef) -> None:
            try:
                await supply(volume.store, ref, member, link)
            except Unreadable as error:
                unpaid[:] = [error]  # the others can still be paid

        first = await _first_owed(volume, link, debt)
        # What a commit under way has run up shows in the catalog and the chain only at its end.
        async with writer.lock:
            owed = inventory.objects(volume, volume.view.catalog.frozen(), first)
        await for_each(owed, pay_one, inventory.width(volume))
        await supply_commits(volume, member, link)
        if unpaid:
            raise unpaid[0]
    if member in writer.last.owed:
        log.info("backend %s has all that it was owed", link.name)
        volume.touch()


async def _mend(volume: Volume, ref: ObjectRef) -> None:
    if ref.id.kind is Kind.PACK:
        entry = await settle(volume.view.catalog.get, pack_key(ref.id.number))
        if entry is None or parse_pack(entry).ref != ref:
            return
    if await survey.rewrite(volume.store, await survey.examine(volume.store, ref)):
        log.warning("a bad share of %s was rewritten", ref)


async def heal(volume: Volume) -> bool:
    """Do what can be done now, and say whether any of it failed."""
    debts, failed = volume.writing().debts, False
    async with volume.upkeep:
        for member in debts.all():
            if not any(not link.slow for link in volume.roster.usable([member])):
                continue
            try:
                await pay(volume, member)
            except Error as error:
                log.warning("member %d is still owed shares: %s", member, error)
                failed = True
        while debts.damaged:
            ref, _ = debts.damaged.popitem()
            try:
                await _mend(volume, ref)
            except Error as error:
                log.warning("a bad share of %s stays until fsck: %s", ref, error)
    return failed


async def keep_healing(volume: Volume) -> None:
    writer, delay = volume.writing(), _FIRST_RETRY
    while not writer.lease.lost:
        writer.debts.grown = trio.Event()
        delay = min(2 * delay, _LAST_RETRY) if await heal(volume) else _FIRST_RETRY
        if not writer.debts.all():
            await writer.debts.grown.wait()
        with trio.move_on_after(delay):
            await volume.roster.returned.wait()
