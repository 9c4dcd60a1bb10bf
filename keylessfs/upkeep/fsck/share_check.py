"""fsck's first half: check, and if asked rewrite, every share of every live object."""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

from keylessfs.backends import BackendError
from keylessfs.progress import Progress, for_each
from keylessfs.store import anchor as anchors
from keylessfs.store import scrub
from keylessfs.store.connection import Connection, describe_denials
from keylessfs.store.errors import Unreadable
from keylessfs.store.membership import BAD_ANCHOR, COPY, DEPARTED, NO_ANCHOR
from keylessfs.store.parcels import get_parcel, list_folder
from keylessfs.store.records import ANCHORS, COMMITS, INBOX, Kind, ObjectRef
from keylessfs.store.scrub import Scrub, Verdict
from keylessfs.upkeep.fsck.report import BackendReport, Report
from keylessfs.upkeep.membership import unproven
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.records import Coding
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.volume import Volume

_MOST_WEAK = 1 << 16
NO_MEMBER = (
    "holds no anchor, and the volume lacks no backend: remove it from the config, "
    "or run an interrupted reshape again"
)
SUPERSEDED = (
    "a refresh that this history lacks has replaced the anchors. Let the backends finish "
    "syncing, repair, and then run `keylessfs refresh`. If a backend is lost, run "
    "`keylessfs reshape` with --remove and --add instead"
)
OLD_LAYOUT_LOST = (
    "a reshape is unfinished, and too few anchors of its old setting are left to rebuild them. "
    "Run `keylessfs reshape` to finish it"
)


class Depth(NamedTuple):
    """How many objects are read. Of the others, only the presence and size of shares is checked."""

    part: float
    suspects: Collection[int] = ()
    """Packs that are read in any case."""


class ShareCheck:
    def __init__(self, volume: Volume, progress: Progress, depth: Depth, *, repair: bool) -> None:
        self._volume = volume
        self._store = volume.store
        self._roster = volume.roster
        self._progress = progress
        self._repair = repair
        self._depth = depth
        self.has_lost_objects = self.has_lost_commits = False
        self._rows: dict[int, BackendReport] = {}
        self.report = Report(min(x.shares - x.threshold for x in self._store.codecs.values()))
        self.weak: dict[int, int] = {}
        """The margin of packs that have lost some: of all that are lost, and many of the others."""

    async def begin(self) -> None:
        volume, roster = self._volume, self._roster
        await roster.ask(roster.conns, roster.probe)
        await unproven.inspect_unproven(volume)
        places = volume.shape.places
        for conn in roster.conns:
            row = BackendReport(conn.name, conn.url, _state(volume, conn))
            row.repairable = unproven.is_repairable(volume, conn)
            self.report.backends.append(row)
            member = conn.member if conn.doubt is None else roster.membership.home(conn)
            if member is not None and member in places:
                self._rows[member] = row
            else:
                self.report.problems.append(f"{conn.name} {row.state}")
        for member in sorted(places.keys() - self._rows.keys()):
            self._rows[member] = BackendReport(places[member], places[member], "not in the config")
            self.report.backends.append(self._rows[member])
        if self._repair:
            await roster.ask(filter(self._may_write, roster.holders.values()), roster.prepare)
            await volume.maintenance.announce_repair()

    def _may_write(self, conn: Connection) -> bool:
        if self._repair:
            self._volume.require_no_downgrade()  # each time, since a reader follows new commits
        return self._repair and unproven.is_repairable(self._volume, conn)

    def _count(self, member: int, verdict: Verdict, *, repaired: bool) -> None:
        for tally in (self.report, self._rows.get(member)):
            if tally and verdict is not Verdict.GOOD:
                tally.corrupt += verdict is Verdict.CORRUPT
                tally.missing += verdict is not Verdict.CORRUPT
                tally.repaired += repaired

    async def _settle(self, found: Scrub) -> int:
        """Repair what is asked for and possible, count the rest, and give the margin left."""
        margin, mended = found.margin, []
        if self._repair and found.bad() and margin >= 0:
            mended = await scrub.rewrite(self._store, found, self._may_write)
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
        listing = await list_folder(self._roster, COMMITS, len(self._roster.conns))
        chain, layouts = volume.chain, volume.shape.layouts
        for commit_id in sorted({*chain, *(x for x in listing.objects if x < chain[0])}):
            found = (
                await get_parcel(self._store, commit_id, listing, thorough=True, layouts=layouts)
            ).survey
            if commit_id in chain:
                if found is None:
                    if denials := describe_denials(self._roster.conns):
                        raise Unreadable(f"the newest commit can't be checked.\n{denials}")
                    if not volume.writable:
                        raise Unreadable("the volume's newest commits went during the check")
                    await volume.maintenance.require_no_rival()
                    # The writer still has all that it said, and may need the anchors to store it.
                    self.has_lost_commits = True
                    continue
                margin = await self._settle(found)
                self.report.margin = min(self.report.margin, margin)
            elif found and found.margin >= 0:
                found.verdicts = {i: x for i, x in found.verdicts.items() if x is Verdict.CORRUPT}
                await self._settle(found)

    async def objects(self, catalog: Tree) -> None:
        volume = self._volume
        total, before = sum([1 async for _ in volume.objects(catalog)]), self.report.objects
        wanted, suspects = math.ceil(total * self._depth.part), set(self._depth.suspects)
        chosen = self._sample(wanted, total)
        if 0 < wanted < total:
            self.report.notes.append(
                f"{wanted:,} of {total:,} objects were read. Of the others, only the presence and "
                "size of their shares were checked."
            )

        async def check(ref: ObjectRef) -> None:
            suspect = ref.id.kind is Kind.PACK and ref.number in suspects
            quick = not (next(chosen, wanted == total) or suspect)
            found = await scrub.examine(self._store, ref, quick=quick)
            if quick and self._repair and found.bad():
                found = await scrub.examine(self._store, ref)
            if found.bad() and await self._has_gone(ref):
                return
            margin = await self._settle(found)
            self.report.margin = min(self.report.margin, margin)
            self.has_lost_objects |= margin < 0
            weak = margin < found.codec.shares - found.codec.threshold
            if weak and ref.id.kind is Kind.PACK and (margin < 0 or len(self.weak) < _MOST_WEAK):
                self.weak[ref.number] = margin
            self._progress("checking shares", self.report.objects - before, total)

        await for_each(volume.objects(catalog), check, volume.objects_at_once)
        if self._repair or self._depth.part == 1:
            await self._inbox()

    async def kept_states(self) -> None:
        """They matter only if some backend will still lack the newest state after this repair."""
        volume, holders = self._volume, self._roster.holders
        mended = {x: conn for x, conn in holders.items() if self._may_write(conn)}
        if len(volume.shape.codings) == 1 and mended.keys() >= volume.shape.places.keys():
            return
        for member, conn in mended.items():
            if warning := await volume.maintenance.supply_kept(member, conn):
                self.report.notes.append(warning)

    def _sample(self, wanted: int, total: int) -> Iterator[bool]:
        """Whether to read each object in turn. Every set of `wanted` is equally likely."""
        for left in range(total, 0, -1):
            take = wanted == left
            if 0 < wanted < left:
                take = int.from_bytes(self._store.host.random(8)) % left < wanted
            wanted -= take
            yield take

    async def _inbox(self) -> None:
        """A parcel that can't be read may still be on its way: taking it in reports the rest."""
        if not self._volume.shape.has_key_file:
            return
        listing = await list_folder(self._roster, INBOX, len(self._roster.conns))
        for parcel in sorted(listing.objects):
            found = (await get_parcel(self._store, parcel, listing, thorough=True)).survey
            if found and found.margin >= 0:
                self.report.margin = min(self.report.margin, await self._settle(found))

    async def _has_gone(self, ref: ObjectRef) -> bool:
        """Whether a writer on another machine has collected the object meanwhile."""
        volume = self._volume
        if volume.writable:
            return False
        await volume.follow()
        if not volume.moves:
            return False
        if ref.id.kind is Kind.NODE:
            return ref not in [x async for x, _ in catalogs.nodes(volume.catalog(), tolerant=True)]
        pack = await volume.pack(ref.number)
        return pack is None or pack.ref != ref

    async def anchors(self) -> None:
        """Last, since a backend with an anchor is believed when it lacks a commit."""
        codings = self._volume.shape.codings
        for coding in codings:
            good = [await self._anchor(coding, member) for member in coding.layout.members]
            self.report.margin = min(self.report.margin, sum(good) - coding.layout.threshold)
            self.report.objects += 1
            if self._is_superseded(coding):
                self.report.problems.append(SUPERSEDED)
            elif coding != codings[-1] and self._is_past_rebuilding(coding):
                self.report.problems.append(OLD_LAYOUT_LOST)

    def _is_past_rebuilding(self, coding: Coding) -> bool:
        return len(self._roster.membership.sharing(coding.generation)) < coding.layout.threshold

    def _is_superseded(self, coding: Coding) -> bool:
        """Whether a later sharing opens the volume, and too little is left to rebuild this one."""
        sharing, needed = self._roster.membership.sharing, coding.layout.threshold
        newest = self._volume.shape.codings[-1].generation
        later = {x for conn in self._roster.conns for x in conn.anchors if x > newest}
        gone = self._is_past_rebuilding(coding)
        return gone and any(len(sharing(generation)) >= needed for generation in later)

    async def _anchor(self, coding: Coding, member: int) -> bool:
        roster, generation = self._roster, coding.generation
        conn = roster.holders.get(member)
        if conn is None or conn.fault:
            self._count(member, Verdict.AWAY, repaired=False)
            return False
        if conn.doubt is None and conn.proves(member, generation):
            return True
        anchor = anchors.rebuild(roster.membership.sharing(generation), member)
        present, repaired = conn.doubt != NO_ANCHOR, False
        if anchor and self._may_write(conn):
            try:
                await self._volume.maintenance.restore_lease(conn, coding.layout)
                await roster.put_anchor(conn, anchor)
                await self._drop_other_anchors(conn, member)
                await roster.probe(conn)
                repaired, self._rows[member].state = True, conn.state
            except BackendError as error:
                self._rows[member].state = str(error)
        self._count(member, Verdict.CORRUPT if present else Verdict.MISSING, repaired=repaired)
        return repaired

    async def _drop_other_anchors(self, conn: Connection, member: int) -> None:
        oldest = anchors.name_of(self._volume.shape.codings[0].generation)
        false = {anchor.name for anchor in conn.anchors.values() if anchor.member != member}
        await conn.delete(await conn.list(ANCHORS, lambda name: name < oldest or name in false))


def _state(volume: Volume, conn: Connection) -> str:
    """With the way on, for a backend that lacks its anchor where repair may not give it one."""
    membership = volume.roster.membership
    if not conn.fault and (conn.doubt or "").startswith(COPY) and membership.home(conn) is not None:
        return f"{conn.doubt}. If that is a disk of its own, empty it and repair"
    if conn.fault or conn.doubt not in (NO_ANCHOR, BAD_ANCHOR) or membership.may_refill(conn):
        return conn.state
    if membership.has_departed(conn):
        return DEPARTED
    if other := membership.traded_with(conn):
        return f"may have traded places with {other.name}: put each disk back at its own place"
    if len(volume.roster.usable()) == len(volume.shape.places):
        return NO_MEMBER
    if conn.member in volume.shape.places and volume.shape.places[conn.member] != conn.url:
        cause = f"has no true anchor, and the volume now uses {volume.shape.places[conn.member]}"
    else:
        cause = "has no true anchor, and is at no place that the volume records for a lost backend"
    return f"{cause}. If the config is up to date, `keylessfs replace` it, with itself if need be"
