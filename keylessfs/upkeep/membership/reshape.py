"""Move a volume, in use, to other backends, another threshold or another scheme; or refresh it."""

from collections.abc import Sequence

from keylessfs.backends import BackendError
from keylessfs.errors import Error
from keylessfs.progress import Progress, silent
from keylessfs.schemes.base import Scheme
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Unavailable
from keylessfs.store.membership import OUTDATED
from keylessfs.upkeep.inbox import intake
from keylessfs.volume.volume import Volume

_LAST_STEPS = (
    "a reshape was unfinished. Run `keylessfs reshape` without flags, which updates the config and "
    "empties the backends that have left. They may still hold old shares."
)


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
    async with volume.maintenance.exclusive():
        await intake.before_resharing(volume)
        staying = staying_members(volume, leaving)
        newcomers = [x for x in joining if x.member not in staying or not x.usable]
        if (count := len(staying) + len(newcomers)) != scheme.shares:
            raise Unavailable(
                f"that would leave {count} backends and not {scheme.shares}, since some have moved "
                "or changed meanwhile. Nothing was changed. Run this again."
            )
        await volume.maintenance.begin_layout(scheme, keys, staying, newcomers)
        notes = await _finish(volume, progress)
        if intake.may_hold_puts(volume):
            await _turn_senders_away(volume, leaving)
        notes += await intake.after_resharing(volume)
        return notes + [note for conn in leaving if (note := await _dismiss(volume, conn))]


def staying_members(volume: Volume, leaving: Sequence[Connection]) -> list[int]:
    shape = volume.shape
    gone = {conn.member for conn in leaving if not _has_left(volume, conn)}
    members = shape.codings[-1].layout.members
    for conn in leaving:
        recorded = [member for member, url in shape.places.items() if url == conn.url]
        was_leaving = {*recorded}.isdisjoint(members) and (recorded or conn.url in shape.former)
        if was_leaving and conn.member in gone.intersection(members):
            raise Error(
                f"{conn.name} was to leave, but its place now shows a backend that stays. Put each "
                "disk back at its own place, and run this again."
            )
        gone |= {member for member in recorded if not _has_traded(volume, member, conn)}
    return [member for member in members if member not in gone]


def is_on_its_way_out(volume: Volume, conn: Connection) -> bool:
    """Whether a reshape that did not get to its end was removing it."""
    shape, layout = volume.shape, volume.codec.layout
    if conn.member in layout.members or any(x.layout.id > layout.id for x in conn.anchors.values()):
        return False  # it shows a member that stays, or joins in a reshape that is yet to arrive
    leaving = {url for member, url in shape.places.items() if member not in layout.members}
    if conn.doubt is None:
        return conn.member in shape.places
    return conn.url in leaving or (
        conn.url in shape.former and conn.url not in shape.places.values()
    )


def has_loose_ends(volume: Volume) -> bool:
    """Whether a reshape has begun, and has not yet deleted all that the old layout left."""
    present, conns = volume.codec.layout.id, volume.roster.conns
    older = any(x.layout.id < present for conn in conns for x in conn.anchors.values())
    leaving = any(is_on_its_way_out(volume, conn) for conn in conns)
    return len(volume.shape.codings) > 1 or older or leaving


def _has_traded(volume: Volume, member: int, conn: Connection) -> bool:
    """Whether a member is at another place now, and another member at this one."""
    elsewhere = any(holder.url != conn.url for holder in volume.roster.usable([member]))
    return elsewhere and conn.usable


def _has_left(volume: Volume, conn: Connection) -> bool:
    """Its anchor then names a member that another backend has become, and that is to stay."""
    shape, roster = volume.shape, volume.roster
    outdated = conn.url in shape.former or (conn.doubt or "").startswith(OUTDATED)
    if not outdated or conn.url in shape.places.values() or conn.member not in shape.places:
        return False
    if roster.usable([conn.member]) in ([], [conn]):
        raise Error(
            f"{conn.url} has left the volume already, which now uses {shape.places[conn.member]}, "
            "so this config is out of date. List the volume's present backends instead."
        )
    return True


def keys_in_use(volume: Volume) -> UserKeys:
    """With the salt that the key has had so far, so that its public key stays the same."""
    keyed = [x.layout for x in volume.shape.codings if x.layout.key_check]
    return UserKeys(volume.store.user.key, salt=keyed[-1].key_salt) if keyed else UserKeys()


async def refresh(volume: Volume, progress: Progress = silent) -> list[str]:
    """Make shares copied before now useless together with shares copied after."""
    maintenance = volume.maintenance
    async with maintenance.exclusive():
        await intake.before_resharing(volume)
        *earlier, now = volume.shape.layouts
        await maintenance.require_ready("refresh")
        if not volume.codec.traits.cipher and not (earlier and earlier[-1].is_like(now)):
            # With no cipher the shares themselves are the secret, so all are dealt again.
            keys = keys_in_use(volume) if now.key_check else UserKeys()
            await maintenance.begin_layout(
                volume.codec.scheme, keys, now.members, even_if_alike=True
            )
        leaving = [conn for conn in volume.roster.conns if is_on_its_way_out(volume, conn)]
        notes = await _finish(volume, progress) if len(volume.shape.codings) > 1 else []
        if leaving and intake.may_hold_puts(volume):
            await _turn_senders_away(volume, leaving)
        if leaving or (earlier and not earlier[-1].is_like(now)):
            notes.append(_LAST_STEPS)
        await maintenance.renew_sharing()
        return notes + await intake.after_resharing(volume)


async def _finish(volume: Volume, progress: Progress) -> list[str]:
    notes = await intake.before_dropping_layouts(volume)
    await volume.maintenance.complete_layout(progress)
    return notes


async def _turn_senders_away(volume: Volume, leaving: Sequence[Connection]) -> None:
    """Backends that leave got no new anchor, so a sender that reaches only those saw no change."""
    present = volume.shape.codings[-1].generation

    async def delete_old_anchors(conn: Connection) -> None:
        await volume.roster.probe(conn)
        await conn.delete([x.name for x in conn.anchors.values() if x.generation < present])

    await volume.roster.run(leaving, delete_old_anchors)


async def _dismiss(volume: Volume, conn: Connection) -> str | None:
    try:
        if not await volume.maintenance.wipe(conn):
            return f"{conn.name} is the same storage as a backend that stays: do not erase it"
    except BackendError as error:
        return (
            f"{conn.name} has left the volume, but still holds its old shares ({error}): erase it"
        )
    finally:
        volume.roster.remove(conn)
    return None
