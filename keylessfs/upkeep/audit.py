"""fsck's first half: check, and if asked rewrite, every share of every live object."""

from collections.abc import Mapping, Sequence

from keylessfs.backends import BackendError
from keylessfs.store import anchor as anchors
from keylessfs.store import survey
from keylessfs.store.errors import Unreadable
from keylessfs.store.link import Link
from keylessfs.store.membership import BAD_ANCHOR, COPY, NO_ANCHOR
from keylessfs.store.parcels import get_parcel, list_folder
from keylessfs.store.records import ANCHORS, COMMITS, INBOX, Kind, ObjectRef
from keylessfs.store.survey import Survey, Verdict
from keylessfs.upkeep import inventory, members
from keylessfs.upkeep.progress import Progress, for_each
from keylessfs.upkeep.report import BackendReport, Report
from keylessfs.volume.blocked import settle
from keylessfs.volume.lease import copy_lease
from keylessfs.volume.records import Coding, pack_key, parse_pack
from keylessfs.volume.tree import Tree
from keylessfs.volume.volume import Volume

_MOST_WEAK = 1 << 16


class Audit:
    def __init__(self, volume: Volume, progress: Progress, *, repair: bool, quick: bool) -> None:
        self._volume = volume
        self._store = volume.store
        self._roster = volume.roster
        self._progress = progress
        self._repair = repair
        self._quick = quick
        self._rows: dict[int, BackendReport] = {}
        self.report = Report(min(x.shares - x.threshold for x in self._store.codecs.values()))
        self.weak: dict[int, int] = {}
        """The margin of packs that have lost some: of all that are lost, and many of the others."""

    async def begin(self) -> None:
        volume, roster = self._volume, self._roster
        await roster.ask(roster.links, roster.probe)
        await members.inspect_unproven(volume)
        places = volume.shape.places
        for link in roster.links:
            row = BackendReport(link.name, link.url, _state(volume, link))
            row.repairable = members.is_repairable(volume, link)
            self.report.backends.append(row)
            member = link.member if link.doubt is None else roster.membership.home(link)
            if member is not None and member in places:
                self._rows[member] = row
            else:
                self.report.problems.append(f"{link.name} {row.state}")
        for member in sorted(places.keys() - self._rows.keys()):
            self._rows[member] = BackendReport(places[member], places[member], "not in the config")
            self.report.backends.append(self._rows[member])
        if self._repair:
            await roster.ask(filter(self._may_write, roster.holders.values()), roster.prepare)

    def _may_write(self, link: Link) -> bool:
        return self._repair and members.is_repairable(self._volume, link)

    def _count(self, member: int, verdict: Verdict, *, repaired: bool) -> None:
        for tally in (self.report, self._rows.get(member)):
            if tally and verdict is not Verdict.GOOD:
                tally.corrupt += verdict is Verdict.CORRUPT
                tally.missing += verdict is not Verdict.CORRUPT
                tally.repaired += repaired

    async def _settle(self, found: Survey) -> int:
        """Repair what is asked for and possible, count the rest, and give the margin left."""
        margin, mended = found.margin, []
        if self._repair and found.bad() and margin >= 0:
            mended = await survey.rewrite(self._store, found, self._may_write)
            good = [i for i, x in found.verdicts.items() if x is Verdict.GOOD or i in mended]
            margin = max(margin, len(good) - found.codec.threshold)
        holders = found.codec.members(found.ref.id)
        for index, verdict in found.verdicts.items():
            self._count(holders[index], verdict, repaired=index in mended)
        self.report.objects += 1
        return margin

    async def commits(self) -> None:
        """The newest commits must be whole. Of older ones, which are going, only decay counts."""
        volume = self._volume
        listing = await list_folder(self._roster, COMMITS, len(self._roster.links))
        chain, parse = volume.chain, self._store.secret.parse
        writable = filter(self._may_write, self._roster.links)
        names = (await self._roster.ask(writable, lambda x: x.list(COMMITS, parse))).answers
        for commit_id in sorted({*chain, *(x for x in listing.objects if x < chain[0])}):
            found = (await get_parcel(self._store, commit_id, listing, thorough=True)).survey
            if commit_id in chain:
                if found is None:
                    raise Unreadable("the volume's newest commits went during the check")
                margin = await self._settle(found)
                self.report.margin = min(self.report.margin, margin)
                if self._repair and margin == found.codec.shares - found.codec.threshold:
                    await self._drop_misplaced(found, names)
            elif found and found.margin >= 0:
                found.verdicts = {i: x for i, x in found.verdicts.items() if x is Verdict.CORRUPT}
                await self._settle(found)

    async def _drop_misplaced(self, found: Survey, held: Mapping[Link, Sequence[str]]) -> None:
        """A stray copy of another member's share of a commit makes a backend pass for that one."""
        names = found.codec.names(found.ref.id)
        for link, index in self._store.holders(found.codec, found.ref.id).items():
            if strays := set(names).intersection(held.get(link, ())) - {names[index]}:
                await link.delete(sorted(strays))

    async def objects(self, catalog: Tree) -> None:
        volume = self._volume
        total, before = await inventory.count(volume, catalog), self.report.objects

        async def check(ref: ObjectRef) -> None:
            found = await survey.examine(self._store, ref, quick=self._quick)
            if self._quick and self._repair and found.bad():
                found = await survey.examine(self._store, ref)
            if found.bad() and await self._has_gone(ref):
                return
            margin = await self._settle(found)
            self.report.margin = min(self.report.margin, margin)
            weak = margin < found.codec.shares - found.codec.threshold
            if weak and ref.id.kind is Kind.PACK and (margin < 0 or len(self.weak) < _MOST_WEAK):
                self.weak[ref.id.number] = margin
            self._progress("checking shares", self.report.objects - before, total)

        await for_each(inventory.objects(volume, catalog, lost=[]), check, inventory.width(volume))
        if self._repair or not self._quick:
            await self._inbox()

    async def _inbox(self) -> None:
        """A parcel that can't be read may still be on its way: taking it in reports the rest."""
        if not self._volume.shape.has_key_file:
            return
        listing = await list_folder(self._roster, INBOX, len(self._roster.links))
        for parcel in sorted(listing.objects):
            found = (await get_parcel(self._store, parcel, listing, thorough=True)).survey
            if found and found.margin >= 0:
                self.report.margin = min(self.report.margin, await self._settle(found))

    async def _has_gone(self, ref: ObjectRef) -> bool:
        """Whether a writer on another machine has collected the object meanwhile."""
        volume = self._volume
        if volume.writer:
            return False
        await volume.follow()
        catalog = volume.view.catalog
        if not volume.moves:
            return False
        if ref.id.kind is Kind.NODE:
            return ref not in [x async for x, _ in inventory.nodes(catalog, tolerant=True)]
        entry = await settle(catalog.get, pack_key(ref.id.number))
        return entry is None or parse_pack(entry).ref != ref

    async def anchors(self) -> None:
        """Last, since a backend with an anchor is believed when it lacks a commit."""
        for coding in self._volume.shape.codings:
            good = [await self._anchor(coding, member) for member in coding.layout.members]
            self.report.margin = min(self.report.margin, sum(good) - coding.layout.threshold)
            self.report.objects += 1

    async def _anchor(self, coding: Coding, member: int) -> bool:
        roster, generation = self._roster, coding.generation
        link = roster.holders.get(member)
        if link is None or link.fault:
            self._count(member, Verdict.AWAY, repaired=False)
            return False
        if link.doubt is None and generation in link.anchors:
            return True
        anchor = anchors.rebuild(roster.membership.sharing(generation), member)
        present, repaired = link.doubt != NO_ANCHOR, False
        if anchor and self._may_write(link):
            try:
                await copy_lease(self._store, link, coding.layout, self._volume.chain[-1])
                await roster.put_anchor(link, anchor)
                await self._drop_other_anchors(link, member)
                await roster.probe(link)
                repaired, self._rows[member].state = True, link.state
            except BackendError as error:
                self._rows[member].state = str(error)
        self._count(member, Verdict.CORRUPT if present else Verdict.MISSING, repaired=repaired)
        return repaired

    async def _drop_other_anchors(self, link: Link, member: int) -> None:
        oldest = anchors.name_of(self._volume.shape.codings[0].generation)
        false = {anchor.name for anchor in link.anchors.values() if anchor.member != member}
        await link.delete(await link.list(ANCHORS, lambda name: name < oldest or name in false))


def _state(volume: Volume, link: Link) -> str:
    """With the way on, for a backend that lacks its anchor where repair may not give it one."""
    membership = volume.roster.membership
    if not link.fault and (link.doubt or "").startswith(COPY) and membership.home(link) is not None:
        return f"{link.doubt}. If that is a disk of its own, empty it and repair"
    if link.fault or link.doubt not in (NO_ANCHOR, BAD_ANCHOR) or membership.may_refill(link):
        return link.state
    if link.member in volume.shape.places and volume.shape.places[link.member] != link.url:
        cause = f"has no true anchor, and the volume now uses {volume.shape.places[link.member]}"
    else:
        cause = "has no true anchor, and is at no place that the volume records for a lost backend"
    return f"{cause}. If the config is up to date, `keylessfs replace` it, with itself if need be"
