"""Tell which member a backend is when its anchor does not."""

from collections.abc import Sequence
from contextlib import suppress

from keylessfs.backends import BackendError, is_mount_point
from keylessfs.errors import Error
from keylessfs.store.discovery import BAD_ANCHOR, NO_ANCHOR, find_anchors
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.link import Link
from keylessfs.store.records import COMMITS, DATA, Kind
from keylessfs.store.roster import OUTDATED
from keylessfs.volume.blocked import settle
from keylessfs.volume.records import pack_key, parse_pack
from keylessfs.volume.volume import Volume


def is_repairable(volume: Volume, link: Link) -> bool:
    """Whether fsck may write to it: it answers, and is nobody else's nor a retired one."""
    if link.fault or link.member not in volume.shape.places:
        return False
    if link.doubt and link.doubt.startswith(OUTDATED):
        return volume.shape.places[link.member] == link.url
    if link.doubt == NO_ANCHOR and link.url in volume.shape.mount_points:
        return is_mount_point(link.url)
    return link.doubt in (None, NO_ANCHOR, BAD_ANCHOR)


def vacancies(volume: Volume) -> list[int]:
    return [member for member in volume.shape.places if member not in volume.roster.holders]


async def _by_its_shares(volume: Volume, link: Link) -> int | None:
    # No evidence is an answer too: there are other ways to tell.
    with suppress(BackendError, Unreadable, Damaged):
        page: Sequence[str] = ()
        async for page in link.pages(DATA):  # noqa: B007 - the first page will do
            break
        for object_id, index in filter(None, map(volume.store.secret.parse, page)):
            entry = await settle(volume.view.catalog.get, pack_key(object_id.number))
            if (
                object_id.kind is Kind.PACK
                and entry
                and (ref := parse_pack(entry).ref).id == object_id
            ):
                return volume.store.codec_of(ref).members(object_id)[index]
    return None


def by_its_place(volume: Volume, link: Link) -> int | None:
    return next((x for x in vacancies(volume) if volume.shape.places[x] == link.url), None)


async def place_strays(volume: Volume) -> None:
    """Match the backends that answer without a true anchor to the members that nobody holds."""
    roster = volume.roster

    def strays() -> list[Link]:
        unplaced = [link for link in roster.links if link not in roster.holders.values()]
        return [link for link in unplaced if not link.foreign and link.fault is None]

    for link in [x for x in roster.links if not x.foreign and x.fault is None]:
        member = await _by_its_shares(volume, link)
        if member is not None and member != link.member and (link.doubt or link in strays()):
            roster.vouch(link, member)
    for link in strays():
        if (member := by_its_place(volume, link)) is not None:
            roster.vouch(link, member)
    # No guessing: one that only pretends to be empty would be handed a second member's shares.
    blank, vacant = _unmatched(volume)
    for link in blank:
        alike = [x for x in vacant if _last_part(volume.shape.places[x]) == _last_part(link.url)]
        rivals = [x for x in blank if _last_part(x.url) == _last_part(link.url)]
        if len(alike) == len(rivals) == 1:
            roster.vouch(link, alike[0])
    blank, vacant = _unmatched(volume)
    if blank and len(vacant) == 1:
        roster.vouch(blank[0], vacant[0])


async def successor(volume: Volume, link: Link) -> str | None:
    """Where its member lives now, if `replace` has left this backend its shares and no anchor."""
    if link.fault or link.doubt != NO_ANCHOR or link.member not in volume.shape.places:
        return None
    place, parse = volume.shape.places[link.member], volume.store.secret.parse
    # Where no path is the volume's, this machine just has other names for the same places.
    same_paths = any(each.url in volume.shape.places.values() for each in volume.roster.links)
    if place == link.url or not same_paths:
        return None
    return place if await link.list(COMMITS, parse) else None


def _last_part(url: str) -> str:
    return url.rstrip("/").rpartition("/")[2]


def _unmatched(volume: Volume) -> tuple[list[Link], list[int]]:
    """The backends that answer and show no member, and the members that may be theirs."""
    roster = volume.roster
    away = {by_its_place(volume, link) for link in roster.links if link.fault}
    unplaced = [link for link in roster.links if link not in roster.holders.values()]
    blank = [x for x in unplaced if not (x.foreign or x.fault or x.anchors)]
    return blank, [member for member in vacancies(volume) if member not in away]


async def to_be_replaced(volume: Volume, old: Link) -> int | None:
    """The member that a new place takes over from `old`, if that can be told."""
    await volume.roster.revive()
    await place_strays(volume)
    blank, vacant = _unmatched(volume)
    if old in blank and 0 < len(vacant) <= len(blank):
        volume.roster.vouch(old, vacant[0])  # any will do, since it goes to a fresh place
    if old.member in volume.shape.places:
        return old.member
    if (member := by_its_place(volume, old)) is not None:
        return member
    return vacant[0] if len(vacant) == 1 else None


async def require_unused(volume: Volume, link: Link, member: int | None) -> None:
    """Refuse a newcomer that holds more of this volume than an interrupted run left there.

    `member` is the one that it replaces, or None if it joins as a new one.
    """
    found, secret = await find_anchors(link), volume.store.secret
    if not all(each.proves(secret) for each in found.envelopes):
        raise Error(f"{link.url} holds another volume. Choose an empty place.")
    if member is not None:
        owners = {await _by_its_shares(volume, link), *(each.member for each in found.claims)}
        used = bool(owners - {member, None})
    elif found.claims:
        newest = max(coding.generation for coding in volume.shape.codings)
        used = any(each.generation <= newest for each in found.claims)
    else:
        used = await _by_its_shares(volume, link) is not None
    if used:
        raise Error(
            f"{link.url} holds shares of this volume already, and one place must never hold two "
            "backends'. Choose another place or, if no backend in use is stored there, empty it."
        )
