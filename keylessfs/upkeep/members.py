"""Tell which member a backend is when its anchor does not."""

from collections.abc import Sequence
from contextlib import suppress

from keylessfs.backends import BackendError
from keylessfs.store.discovery import BAD_ANCHOR, NO_ANCHOR
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.link import Link
from keylessfs.store.records import DATA, Kind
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
    away = {by_its_place(volume, link) for link in roster.links if link.fault}
    vacant = [member for member in vacancies(volume) if member not in away]
    blank = [link for link in strays() if not link.anchors]
    if len(blank) >= len(vacant):
        for link, member in zip(blank, vacant, strict=False):
            roster.vouch(link, member)
