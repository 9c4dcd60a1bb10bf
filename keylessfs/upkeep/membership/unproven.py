"""What repair and replace may do with a backend that does not prove which member it is."""

from collections.abc import Collection, Sequence
from contextlib import suppress

from keylessfs.backends import BackendError, Missing, is_mount_point
from keylessfs.errors import Error
from keylessfs.schemes.quorum import least_quorum
from keylessfs.store.connection import Connection
from keylessfs.store.discovery import find_anchors
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.membership import DEPARTED, NO_ANCHOR
from keylessfs.store.records import COMMITS, DATA, Kind, ObjectId, ObjectRef
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.volume import Volume


def is_repairable(volume: Volume, conn: Connection) -> bool:
    """Whether fsck may write to it."""
    if conn.fault or not volume.roster.membership.may_refill(conn):
        return False
    if conn.doubt == NO_ANCHOR and conn.url in volume.shape.mount_points:
        return is_mount_point(conn.url)
    return True


async def _any_in_catalog(volume: Volume, ids: Collection[ObjectId]) -> ObjectRef | None:
    for object_id in ids:
        if (pack := await volume.pack(object_id.number)) and pack.ref.id == object_id:
            return pack.ref
    if ids:
        # The name of a pack that was uploaded with no turn does not give its place in the catalog.
        async for pack in catalogs.packs(volume.catalog(), lost=[]):
            if pack.ref.id in ids:
                return pack.ref
    return None


async def _by_its_shares(volume: Volume, conn: Connection) -> int | None:
    with suppress(BackendError, Unreadable, Damaged):  # no evidence is an answer too
        page: Sequence[str] = ()
        async for page in conn.pages(DATA):  # noqa: B007 - the first page will do
            break
        found = filter(None, map(volume.store.secret.parse, page))
        shares = {object_id: index for object_id, index in found if object_id.kind is Kind.PACK}
        if ref := await _any_in_catalog(volume, shares):
            members = volume.store.codec_of(ref).members(ref.id)
            return members[shares[ref.id] % len(members)]
    return None


async def _holds_no_share(volume: Volume, conn: Connection) -> bool:
    parse = volume.store.secret.parse
    for folder in (COMMITS, DATA):
        try:
            async for page in conn.pages(folder):
                if any(map(parse, page)):
                    return False
        except BackendError as error:
            if not isinstance(error, Missing):
                return False
    return True


async def inspect_unproven(volume: Volume) -> None:
    """See whose shares the backends without a true anchor hold, so that those can be read."""
    roster = volume.roster
    await volume.maintenance.heed_departures()
    for conn in [x for x in roster.conns if x.doubt and not x.foreign and x.fault is None]:
        member = await _by_its_shares(volume, conn)
        if member is None and conn.anchors and await _holds_no_share(volume, conn):
            member = roster.membership.home(conn)  # only its anchor is another's
        if member is not None:
            roster.suspect(conn, member)


async def to_be_replaced(volume: Volume, old: Connection, new: Connection) -> int:
    """The member that a new place takes over from `old`."""
    roster, membership = volume.roster, volume.roster.membership
    await roster.ask(roster.conns, roster.probe)  # disks may have traded places
    await inspect_unproven(volume)
    # First, since one that was failing as it left still has its anchor.
    if old.url in volume.shape.former:
        raise Error(
            f"{old.url} has left the volume already, so this config is out of date"
            f"{roster.unlisted(volume.codec.layout)}\nList the volume's present backends instead. "
            "If one of them has been moved there, `keylessfs refresh` records that."
        )
    member = _member_of(volume, old)
    if old.url in membership.barred.get(member, ()):
        if new.url == old.url and old.doubt == DEPARTED:
            _require_unneeded_successor(volume, old)
        elif not await volume.maintenance.is_successor(member, new.url):
            raise Error(f"{old.url} {DEPARTED}.")
    return member


def _require_unneeded_successor(volume: Volume, old: Connection) -> None:
    """Before the user keeps a place that has left, and still has its anchor."""
    if volume.doubts:
        raise Error(
            f"commit {volume.doubts[0].id.number} can't be read, and may need the place that has "
            f"succeeded {old.name}. List that place instead. Only if it is lost for good, mount "
            "with --accept-rollback, and run this again."
        )
    for layout in volume.shape.layouts:
        unheard = [x for x in layout.members if not volume.roster.usable([x])]
        if len(unheard) >= least_quorum(len(layout.members), layout.threshold):
            names = ", ".join(volume.roster.label(x) for x in unheard if x != old.member)
            raise Error(
                f"{names} may hold commits together with the place that has succeeded {old.name}. "
                "Reconnect or replace that first."
            )


def _member_of(volume: Volume, old: Connection) -> int:
    roster, membership = volume.roster, volume.roster.membership
    if old.doubt is None and old.member is not None:
        return old.member
    if other := membership.traded_with(old):
        raise Error(
            f"{old.name} may have traded places with {other.name}, which shows its anchor. Put "
            f"each disk back at its own place and run this again, or replace {other.name} first."
        )
    if (member := membership.home(old)) is not None:
        return member
    known = {x.member if x.doubt is None else membership.home(x) for x in roster.conns}
    vacant = [member for member in volume.shape.places if member not in known]
    unknown = [x for x in roster.conns if x.doubt and membership.home(x) is None]
    if old.member in vacant:
        return old.member
    # Any will do, since it goes to a place that holds no other member's shares.
    unclaimed = [x for x in vacant if all(conn.member != x for conn in unknown)] or vacant
    if len(vacant) == 1 or 0 < len(vacant) <= len(unknown):
        return unclaimed[0]
    if not vacant:
        raise Error(f"the volume is complete without {old.name}. Remove it from the config.")
    raise Error(
        f"can't tell which shares {old.name} held: {len(vacant)} members are unaccounted for. "
        "List the volume's other backends in the config, and run this again."
    )


async def require_unused(volume: Volume, conn: Connection, member: int | None) -> None:
    """Refuse a newcomer that holds more of this volume than an interrupted run left there.

    `member` is the one that it replaces, or None if it joins as a new one.
    """
    found, secret = await find_anchors(conn), volume.store.secret
    if not all(each.proves(secret) for each in found.envelopes):
        raise Error(f"{conn.url} holds another volume. Choose an empty place.")
    if member is not None:
        owners = {await _by_its_shares(volume, conn), *(each.member for each in found.claims)}
        used = bool(owners - {member, None})
    elif found.claims:
        newest = max(coding.generation for coding in volume.shape.codings)
        used = any(each.generation <= newest for each in found.claims)
    else:
        used = await _by_its_shares(volume, conn) is not None
    if used:
        raise Error(
            f"{conn.url} holds shares of this volume already, and one place must never hold two "
            "backends'. Choose another place or, if no backend in use is stored there, empty it."
        )
