"""Move a volume, in use, to other backends, another threshold or another scheme; or refresh it."""

from collections.abc import Mapping, Sequence

from keylessfs.backends import BackendError
from keylessfs.progress import Progress, for_each, silent
from keylessfs.schemes.base import Scheme
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.store.errors import NoRoom, Unavailable
from keylessfs.store.records import ObjectId
from keylessfs.upkeep.guard import exclusive
from keylessfs.upkeep.inbox import intake
from keylessfs.volume import capacity
from keylessfs.volume.creation import new_coding
from keylessfs.volume.maintenance import inventory, resharing
from keylessfs.volume.maintenance.healing import pay
from keylessfs.volume.maintenance.repack import move
from keylessfs.volume.maintenance.sweep import sweep
from keylessfs.volume.records import Coding, Pack, Shape
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.volume import Volume


async def reshape(
    volume: Volume,
    scheme: Scheme,
    keys: UserKeys,
    joining: Sequence[Connection] = (),
    leaving: Sequence[Connection] = (),
    progress: Progress = silent,
) -> list[str]:
    """Gives notes for the user. Run again with the same wishes, it goes on where it stopped.

    Both `joining` and `leaving` are in the roster already.
    """
    async with exclusive(volume):
        await intake.before_resharing(volume)
        async with volume.upkeep:
            now = volume.shape.codings[-1]
            staying = staying_members(volume, leaving)
            newcomers = [x for x in joining if x.member not in staying or not x.usable]
            first = max(volume.shape.places) + 1
            members = [*staying, *range(first, first + len(newcomers))]
            coding = _coding(volume, scheme, members, keys)
            if not _alike(coding, now):
                conns = await resharing.everyone(volume, tuple(staying), "reshape")
                await _begin(volume, coding, conns | dict(enumerate(newcomers, first)))
        notes = await _finish(volume, progress)
        if intake.may_hold_puts(volume):
            await _turn_senders_away(volume, leaving)
        notes += await intake.after_resharing(volume)
        async with volume.upkeep:
            return notes + [note for conn in leaving if (note := await _dismiss(volume, conn))]


def staying_members(volume: Volume, leaving: Sequence[Connection]) -> list[int]:
    shape = volume.shape
    gone = {conn.member for conn in leaving}
    gone |= {x for conn in leaving for x, url in shape.places.items() if url == conn.url}
    return [member for member in shape.codings[-1].layout.members if member not in gone]


def keys_in_use(volume: Volume) -> UserKeys:
    """With the salt that the key has had so far, so that its public key stays the same."""
    keyed = [x.layout for x in volume.shape.codings if x.layout.key_check]
    return UserKeys(volume.store.user.key, salt=keyed[-1].key_salt) if keyed else UserKeys()


async def refresh(volume: Volume, progress: Progress = silent) -> list[str]:
    """Make shares copied before now useless together with shares copied after."""
    async with exclusive(volume):
        await intake.before_resharing(volume)
        async with volume.upkeep:
            *earlier, now = volume.shape.codings
            conns = await resharing.everyone(volume, now.layout.members, "refresh")
            resumed = bool(earlier) and _alike(earlier[-1], now)
            if not volume.codec.traits.cipher and not resumed:
                # With no cipher the shares themselves are the secret, so all are dealt again.
                keys = keys_in_use(volume) if now.layout.key_check else UserKeys()
                await _begin(volume, _coding(volume, volume.codec.scheme, list(conns), keys), conns)
        notes = await _finish(volume, progress) if len(volume.shape.codings) > 1 else []
        async with volume.upkeep:
            await resharing.renew(volume)
        return notes + await intake.after_resharing(volume)


def _coding(volume: Volume, scheme: Scheme, members: list[int], keys: UserKeys) -> Coding:
    layout_id, generation = volume.codec.layout.id + 1, resharing.next_generation(volume)
    return new_coding(scheme, layout_id, members, generation, keys, volume.settings.host)


def _alike(one: Coding, other: Coding) -> bool:
    a, b = one.layout, other.layout
    return (a.scheme, a.threshold, a.options, a.members, a.key_check) == (
        (b.scheme, b.threshold, b.options, b.members, b.key_check)
    )


async def _check_room(volume: Volume, coding: Coding, conns: Mapping[int, Connection]) -> None:
    codec = volume.store.codec(coding.layout, coding.shared_key)
    needed = sum([pack.ref.size async for pack in inventory.packs(volume.view.catalog.frozen())])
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


async def _begin(volume: Volume, coding: Coding, conns: Mapping[int, Connection]) -> None:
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


async def _finish(volume: Volume, progress: Progress) -> list[str]:
    # Outside the upkeep lock, since it may need gc for room.
    notes = await intake.before_dropping_layouts(volume)
    async with volume.upkeep:
        await _complete(volume, progress)
    return notes


async def _complete(volume: Volume, progress: Progress) -> None:
    """Move every object to the last layout, then forget the others and delete their objects."""
    writer, catalog = volume.writing(), volume.view.catalog
    coding = writer.shape.codings[-1]
    await resharing.everyone(volume, coding.layout.members, "reshape")
    await writer.checkpoint()
    frozen, done = catalog.frozen(), 0
    total = await inventory.count(volume, frozen)

    async def convert(pack: Pack) -> None:
        nonlocal done
        if pack.ref.layout != coding.layout.id:
            await move(volume, pack)
        done += 1
        progress("moving packs", done, total)

    await for_each(inventory.packs(frozen), convert, inventory.width(volume))
    async for ref, key in inventory.nodes(catalog.frozen()):
        if ref.layout != coding.layout.id:
            catalog.put(
                key, await when_unblocked(catalog.get, key)
            )  # so that the node is written again
    first = await _forget_old_layouts(volume, coding)
    if skipped := (await sweep(volume, progress, verify=True)).skipped:
        raise Unavailable(f"{', '.join(skipped)} may still hold old shares. Run this again.")
    await resharing.destroy_old(volume, first)


async def _forget_old_layouts(volume: Volume, coding: Coding) -> ObjectId:
    writer = volume.writing()
    await writer.checkpoint()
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


async def _turn_senders_away(volume: Volume, leaving: Sequence[Connection]) -> None:
    """Backends that leave got no new anchor, so a sender that reaches only those saw no change."""
    present = volume.shape.codings[-1].generation

    async def delete_old_anchors(conn: Connection) -> None:
        await volume.roster.probe(conn)
        await conn.delete([x.name for x in conn.anchors.values() if x.generation < present])

    await volume.roster.run(leaving, delete_old_anchors)


async def _dismiss(volume: Volume, conn: Connection) -> str | None:
    try:
        if not await resharing.wipe(volume, conn):
            return f"{conn.name} is the same storage as a backend that stays: do not erase it"
    except BackendError as error:
        return (
            f"{conn.name} has left the volume, but still holds its old shares ({error}): erase it"
        )
    finally:
        volume.roster.remove(conn)
    return None
