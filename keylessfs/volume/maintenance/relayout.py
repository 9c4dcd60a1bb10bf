"""Change the layout: announce the new one, move every object there, and drop the old."""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from keylessfs.progress import Progress, for_each
from keylessfs.schemes.base import Scheme
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.store.errors import NoRoom, Unavailable, Unreadable
from keylessfs.store.records import ObjectId
from keylessfs.volume import capacity
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.creation import new_coding
from keylessfs.volume.history.downgrade_guard import consent
from keylessfs.volume.maintenance import inventory, resharing
from keylessfs.volume.maintenance.healing import pay
from keylessfs.volume.maintenance.repack import move
from keylessfs.volume.maintenance.sweep import sweep
from keylessfs.volume.records import Coding, Pack, Shape
from keylessfs.volume.state import State
from keylessfs.volume.tree.blocked import when_unblocked

_STUCK = (
    "all that can be read has been moved, but some objects can't be, so the old shares are kept. "
    "`keylessfs fsck` names the files, and --salvage gives them up. Then run this again."
)


async def begin(
    volume: State,
    scheme: Scheme,
    keys: UserKeys,
    staying: Sequence[int],
    newcomers: Sequence[Connection],
    *,
    even_if_alike: bool,
) -> None:
    """Needs the upkeep lock."""
    first = max(volume.shape.places) + 1
    coding = _coding(volume, scheme, [*staying, *range(first, first + len(newcomers))], keys)
    if even_if_alike or not coding.layout.is_like(volume.codec.layout):
        conns = await resharing.everyone(volume, tuple(staying), "reshape")
        # One that an interrupted run has admitted can feign absence until it is taken for new.
        members = volume.roster.usable(volume.shape.places)
        if twice := [conn.name for conn in newcomers if conn in members]:
            raise Unavailable(
                f"{', '.join(twice)} turned out to be a member already, and one place must never "
                "hold two backends' shares. Run this again."
            )
        await _begin(volume, coding, conns | dict(enumerate(newcomers, first)))


def _coding(volume: State, scheme: Scheme, members: list[int], keys: UserKeys) -> Coding:
    layout_id, generation = volume.codec.layout.id + 1, resharing.next_generation(volume)
    coding = new_coding(scheme, layout_id, members, generation, keys, volume.settings.host)
    if keyed := [x for x in volume.shape.layouts if x.key_check and not coding.layout.key_check]:
        return replace(coding, consent=consent(volume.store, coding.layout, keyed[-1].key_salt))
    return coding


async def _check_room(volume: State, coding: Coding, conns: Mapping[int, Connection]) -> None:
    codec = volume.store.codec(coding.layout, coding.shared_key)
    packs = catalogs.packs(volume.view.catalog.frozen(), lost=[])
    needed = sum([pack.ref.size async for pack in packs])
    calls = await volume.roster.ask(conns.values(), lambda conn: conn.call(conn.backend.space))
    spaces = {conn: space for conn, space in calls.answers.items() if space}
    for conn, free in zip(spaces, capacity.share_room(list(spaces.values())), strict=True):
        if capacity.payload(codec, free) < needed:
            each = needed * codec.traits.overhead / codec.shares
            raise NoRoom(
                f"{conn.name} has {free / 2**20:,.0f} MiB to spare, and the new shares need "
                f"{each / 2**20:,.0f} MiB there before the old ones go. Nothing was changed. "
                "Make room, or run `keylessfs gc`, and try again."
            )


async def _begin(volume: State, coding: Coding, conns: Mapping[int, Connection]) -> None:
    """Announce the new layout. From here on, new objects go there."""
    writer = volume.writing()
    await _check_room(volume, coding, conns)
    await resharing.deal(volume, coding, conns)
    async with writer.lock:
        if len(writer.layouts) > 1:
            await writer.commit()  # each layout must be announced in the one before it
        places = writer.shape.places | {member: conn.url for member, conn in conns.items()}
        writer.packer.seal()
        writer.reshape(Shape((*writer.shape.codings, coding), places))
        await writer.commit()
    await writer.lease.renew(writer.layouts)


async def complete(volume: State, progress: Progress) -> None:
    """Move every object to the last layout, then forget the others and delete their objects."""
    writer, catalog = volume.writing(), volume.view.catalog
    *earlier, coding = writer.shape.codings
    await resharing.everyone(volume, coding.layout.members, "reshape")
    await writer.checkpoint()
    frozen, done, unreadable = catalog.frozen(), 0, 0
    gaps: list[tuple[bytes, bytes]] = []
    total = await inventory.count(volume, frozen)

    async def convert(pack: Pack) -> None:
        nonlocal done, unreadable
        try:
            if pack.ref.layout != coding.layout.id:
                await move(volume, pack)
                volume.give_way()
        except Unreadable:
            unreadable += 1  # the others can still be moved
        done += 1
        progress("moving packs", done, total)

    await for_each(catalogs.packs(frozen, lost=gaps), convert, inventory.width(volume))
    if unreadable or gaps:
        await writer.checkpoint()
        raise Unreadable(_STUCK)
    async for ref, key in catalogs.nodes(catalog.frozen()):
        if ref.layout != coding.layout.id:
            catalog.put(
                key, await when_unblocked(catalog.get, key)
            )  # so that the node is written again
    first = await _forget_old_layouts(volume, await _anchored(volume, coding))
    await resharing.outgrow(volume, first)
    if skipped := (await sweep(volume, progress, verify=True)).skipped:
        raise Unavailable(f"{', '.join(skipped)} may still hold old shares. Run this again.")
    await resharing.destroy_old(volume, first, recoded=bool(earlier))


async def _anchored(volume: State, coding: Coding) -> Coding:
    """Once the old layouts are forgotten, only its own anchors vouch for this one.

    They are dealt anew, since a place that has been replaced meanwhile still has one of the last.
    """
    conns = await resharing.everyone(volume, coding.layout.members, "reshape")
    coding = replace(coding, generation=resharing.next_generation(volume))
    await resharing.deal(volume, coding, conns)
    return coding


async def _forget_old_layouts(volume: State, coding: Coding) -> ObjectId:
    writer = volume.writing()
    await writer.checkpoint()
    if writer.last.catalog:
        raise Unreadable(_STUCK)
    for member in coding.layout.members:
        await pay(volume, member)  # the old copies go only once every member has the new
    async with writer.lock:
        refs = inventory.objects(volume, volume.view.catalog.stored())
        if any([ref.layout != coding.layout.id async for ref in refs]):
            raise AssertionError("an object was left in an old layout")
        places = {member: writer.shape.places[member] for member in coding.layout.members}
        volume.moves += 1
        writer.reshape(Shape((coding,), places))
        await writer.commit()
        return writer.chain[0]
