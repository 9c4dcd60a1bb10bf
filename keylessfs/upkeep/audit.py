"""fsck's first half: check, and if asked rewrite, every share of every live object."""

from collections.abc import Mapping, Sequence

from keylessfs.backends import BackendError
from keylessfs.store import anchor as anchors
from keylessfs.store import survey
from keylessfs.store.discovery import NO_ANCHOR
from keylessfs.store.errors import Unreadable
from keylessfs.store.link import Link
from keylessfs.store.parcels import get_parcel, list_folder
from keylessfs.store.records import ANCHORS, COMMITS, INBOX, Kind, ObjectRef
from keylessfs.store.survey import Survey, Verdict
from keylessfs.upkeep import inventory, members
from keylessfs.upkeep.progress import Progress, for_each
from keylessfs.upkeep.report import BackendReport, Report
from keylessfs.volume.blocked import settle
from keylessfs.volume.creation import put_anchor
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
        self._others: list[tuple[Link, BackendReport]] = []
        self._replaced: dict[Link, str] = {}
        self.report = Report(min(x.shares - x.threshold for x in self._store.codecs.values()))
        self.weak: dict[int, int] = {}
        """The margin of packs that have lost some: of all that are lost, and many of the others."""

    async def begin(self) -> None:
        volume, roster = self._volume, self._roster
        await roster.ask(roster.links, roster.probe)
        await members.place_strays(volume)
        calls = await roster.ask(roster.links, lambda link: members.successor(volume, link))
        self._replaced = {link: place for link, place in calls.answers.items() if place}
        for link in roster.links:
            row = BackendReport(link.name, link.url, link.state)
            if link in self._replaced:
                row.state = f"was replaced: the volume now uses {self._replaced[link]}"
            row.repairable = link not in self._replaced and members.is_repairable(volume, link)
            self.report.backends.append(row)
            held = link.member is not None and roster.holders[link.member] is link
            member = link.member if held else members.by_its_place(volume, link)
            if member is not None and member in volume.shape.places:
                self._rows[member] = row
            else:
                self._others.append((link, row))
        # Where the config's paths are not the volume's, those that are away go by elimination.
        for member in sorted(volume.shape.places.keys() - self._rows.keys()):
            away = next((each for each in self._others if each[0].member is None), None)
            place = volume.shape.places[member]
            self._rows[member] = (
                away[1] if away else BackendReport(place, place, "not in the config")
            )
            if away:
                self._others.remove(away)
                if not (away[0].fault or away[0].foreign):
                    away[1].state = "empty, and which backend it was can't be told: replace it"
            else:
                self.report.backends.append(self._rows[member])
        self.report.problems += [f"{link.name} {link.state}" for link, _ in self._others]
        if self._repair:
            await roster.ask(filter(self._may_write, roster.holders.values()), roster.prepare)

    def _may_write(self, link: Link) -> bool:
        # An anchor would make a replaced backend a member again, beside its successor.
        allowed = self._repair and link not in self._replaced
        return allowed and members.is_repairable(self._volume, link)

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
        if generation in link.anchors:
            return True
        sharing = [x.anchors[generation] for x in roster.links if generation in x.anchors]
        anchor = anchors.rebuild(sharing, member)
        present, repaired = link.doubt != NO_ANCHOR, False
        if anchor and self._may_write(link):
            try:
                await put_anchor(roster, link, anchor)
                await self._drop_older_anchors(link)
                await roster.probe(link)
                repaired, self._rows[member].state = True, link.state
            except BackendError as error:
                self._rows[member].state = str(error)
        self._count(member, Verdict.CORRUPT if present else Verdict.MISSING, repaired=repaired)
        return repaired

    async def _drop_older_anchors(self, link: Link) -> None:
        oldest = f"{ANCHORS}/{self._volume.shape.codings[0].generation.hex()}"
        await link.delete(await link.list(ANCHORS, lambda name: name < oldest))
