"""Delete from the backends the objects of this volume that no kept commit reaches."""

import copy
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field

from keylessfs.backends import BackendError
from keylessfs.errors import Error
from keylessfs.progress import Progress
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Damaged, Unavailable, Unreadable
from keylessfs.store.parcels import Listing, list_folder
from keylessfs.store.records import COMMITS, DATA, Kind, ObjectId, ObjectRef
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.census import Census
from keylessfs.volume.errors import Fenced
from keylessfs.volume.history.ancestry import Ancestry, lineage_of
from keylessfs.volume.history.forks import Fork, Outsiders, shared_packs
from keylessfs.volume.history.retention import overdue, spare, spare_kept
from keylessfs.volume.maintenance.healing import deliver_commits
from keylessfs.volume.records import Span
from keylessfs.volume.state import State
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.turns.upload import revoke_uploads
from keylessfs.volume.view import Frozen

_MAKING_ROOM = "to make room"
_UNPLACED = (
    "some objects belong to no commit that has arrived, and are kept for a week in case one does. "
    "`keylessfs gc --purge --force` deletes them now."
)
_FORCED = "objects that belong to no commit here were deleted, though one might still have arrived"
_TRIMMED = (
    "a fork keeps only its changes, which `keylessfs fsck --repair` will copy, and no longer the "
    "files that it left as they were, even in its snapshots"
)

ForkNeeds = Mapping[ObjectId, Container[int]]
"""By the tip of a fork, the only ones that stay of the packs that it shares with the volume."""


@dataclass
class Swept:
    shares: int = 0
    skipped: list[str] = field(default_factory=list)
    """The backends that could not be swept."""
    outdated: list[str] = field(default_factory=list)
    """Those that still hold commits from before the sweep."""
    notes: list[str] = field(default_factory=list)

    @property
    def given_up(self) -> list[str]:
        return [note for note in self.notes if note.startswith(_MAKING_ROOM)]


class Verdicts:
    """Which listed objects are dead, as of one commit."""

    def __init__(
        self,
        needed: Census,
        commit: ObjectId,
        next_pack: int,
        ancestry: Ancestry,
        outsiders: Outsiders,
        expired: set[int],
        *,
        force: bool = False,
    ) -> None:
        self.needed = needed
        self.strays: set[int] = set()
        """The epochs of the objects that can't be placed, and that nothing else keeps."""
        self._commit = commit
        self._next_pack = next_pack
        self._ancestry = ancestry
        self._held = outsiders.held
        self._expired = expired
        self._force = force

    async def is_dead(self, object_id: ObjectId) -> bool:
        first_later = self._next_pack if object_id.kind is Kind.PACK else self._commit.number + 1
        if (object_id.epoch, object_id.number) >= (self._commit.epoch, first_later):
            return False
        if object_id in self.needed or object_id.epoch in self._held:
            return False
        if object_id.epoch == self._commit.epoch or object_id.epoch in self._expired:
            return True
        if not (placed := await self._ancestry.places(object_id)):
            self.strays.add(object_id.epoch)
        return placed or self._force


async def _census_of(catalog: Tree) -> Census:
    census = Census()
    await census.add(catalogs.objects(catalog))
    return census


async def list_commits(volume: State) -> Listing:
    return await list_folder(volume.roster, COMMITS, len(volume.roster.usable()))


def _older_than(spans: Sequence[Span], commit: ObjectId) -> list[Span]:
    return [span for span in spans if (span.epoch, span.head) < (commit.epoch, commit.number)]


async def sweep(
    volume: State,
    progress: Progress,
    *,
    verify: bool = False,
    force: bool = False,
    fork_needs: ForkNeeds | None = None,
) -> Swept:
    """Needs the upkeep lock. With `verify`, a backend that still lists the dead is not swept.

    With `force`, neither the last whole commit nor objects that can't be placed are spared.
    """
    retention = volume.writing().retention
    await retention.survey(await list_commits(volume))
    with retention.expiring(at_once=force) as expired:
        return await _sweep(volume, progress, expired, fork_needs or {}, verify=verify, force=force)


async def _sweep(
    volume: State,
    progress: Progress,
    expired: set[int],
    fork_needs: ForkNeeds,
    *,
    verify: bool,
    force: bool,
) -> Swept:
    writer, notes = volume.writing(), [_FORCED] if force and expired else []
    retention = writer.retention
    if force or expired:
        await revoke_uploads(volume, writer.lease.epoch if force else max(expired))
    async with writer.lock:
        await writer.commit(checkpoint=True)
        catalog, commit = volume.view.catalog.stored(), writer.chain[0]
        next_pack = writer.last.tail.pack
    needed = await _census_of(catalog)
    if kept := _older_than(retention.whole, commit):
        needed, news = await _weigh_kept(volume, needed, catalog, kept, force=force)
        notes += news
    # The commit before the newest is kept to fall back on, so it must not need the dead either.
    await writer.checkpoint()
    await deliver_commits(volume)
    retention.evidence = None
    pruned = await writer.prune(everywhere=True)
    outsiders = await retention.survey(listing := await list_commits(volume))
    if writer.lease.lost:
        raise Fenced
    outsiders.require_sure()
    for fork in outsiders.forks:
        if fork.tip in fork_needs:
            await _spare_part(volume, needed, fork, fork_needs[fork.tip])
            notes.append(_TRIMMED)
        else:
            await spare(needed, fork.view)
    volume.moves += 1
    verdicts = Verdicts(
        needed, commit, next_pack, retention.ancestry, outsiders, expired, force=force
    )
    # Older commits that a backend still shows must not lose their objects, unless it is full.
    conns = [conn for conn in volume.roster.usable() if conn in pruned or conn.full]
    swept = await delete_dead(volume, conns, verdicts, progress, dry_run=False, verify=verify)
    volume.room.expire()
    older = (held for each, held in listing.objects.items() if each < commit)
    swept.outdated = sorted({conn.name for held in older for conn in held})
    swept.notes = notes + [fork.describe() for fork in outsiders.forks] + outsiders.notes
    if verdicts.strays:
        swept.notes += [] if _FORCED in notes else [_FORCED if force else _UNPLACED]
        if not force and sum(map(retention.meet_stray, sorted(verdicts.strays))):
            volume.touch()
    return swept


async def _spare_part(volume: State, needed: Census, fork: Fork, packs: Container[int]) -> None:
    shared = await shared_packs(fork, volume.ancestry)

    def keep(ref: ObjectRef) -> bool:
        return ref.id.kind is not Kind.PACK or ref.number >= shared or ref.number in packs

    await spare(needed, fork.view, keep)


async def _weigh_kept(
    volume: State, live: Census, catalog: Tree, spans: list[Span], *, force: bool
) -> tuple[Census, list[str]]:
    """Add what the last whole commit reaches, or let that commit go. Also gives notes."""
    writer, roster = volume.writing(), volume.roster
    retention = writer.retention
    behind = ", ".join(map(roster.label, sorted(writer.debts.all()))) or "a backend"
    gone = (
        f"the last commit that every backend held whole is gone. Until {behind} has caught up, it "
        "does not count among the backends that give the volume back"
    )
    if force:
        retention.let_go()
        return live, [gone]
    old, listing = Census(), await list_commits(volume)
    if not roster.quorate(writer.layouts, (x for x in listing.answered if x.doubt is None)):
        raise Unavailable("backends failed while the commits were listed. Run this again.")
    await spare_kept(old, volume.view, listing, spans, retention.layouts)
    both = copy.copy(live)
    held = await spare_kept(both, volume.view, listing, spans, retention.layouts)
    if held:
        await volume.room.measure(volume.codec)
        owed = await old.add(catalogs.objects(catalog))
        # A full backend that would fit in what it holds now can't catch up in any other way.
        if volume.room.free < writer.sizes.pack or (
            held >= owed and any(x.full for x in roster.conns)
        ):
            retention.let_go()
            return live, [f"{_MAKING_ROOM}, {gone}"]
    kept = f"{held / 2**20:,.1f} MiB of deleted data is kept until {behind} has caught up"
    return both, [kept] if held else []


async def count_dead(volume: State, frozen: Frozen, progress: Progress) -> int:
    """How many shares a sweep would delete, if no pack were dropped first."""
    head, needed = volume.chain[-1], await _census_of(frozen.catalog)
    await _add_kept(volume, needed, head)
    outsiders = await volume.outsiders_now()
    for fork in outsiders.forks:
        await spare(needed, fork.view)
    last = volume.writer.last if volume.writer else volume.history.commits[-1]
    expired = overdue(lineage_of(head, last), volume.store.host.now())
    verdicts = Verdicts(needed, head, frozen.next_pack, volume.ancestry, outsiders, expired)
    return (
        await delete_dead(volume, volume.roster.usable(), verdicts, progress, dry_run=True)
    ).shares


async def held_back(volume: State) -> int:
    """Bytes, before coding, that are kept only for the backends that are behind."""
    if not _older_than(volume.whole, volume.chain[0]):
        return 0
    return await _add_kept(volume, await _census_of(volume.view.catalog.frozen()), volume.chain[0])


async def _add_kept(volume: State, census: Census, before: ObjectId) -> int:
    kept, listing = _older_than(volume.whole, before), await list_commits(volume)
    return await spare_kept(census, volume.view, listing, kept, volume.shape.layouts)


async def delete_dead(
    volume: State,
    conns: Sequence[Connection],
    verdicts: Verdicts,
    progress: Progress,
    *,
    dry_run: bool,
    verify: bool = False,
) -> Swept:
    swept, parse = Swept(), volume.store.secret.parse
    failures: list[Error] = []

    async def dead_in(page: Sequence[str]) -> list[str]:
        try:
            return [x for x in page if (found := parse(x)) and await verdicts.is_dead(found[0])]
        except (Unreadable, Damaged) as error:
            failures.append(error)
            return []

    async def sweep_on(conn: Connection) -> None:
        async for page in conn.pages(DATA, parse, len(verdicts.needed)):
            dead = await dead_in(page)
            if not dry_run:
                await conn.delete(dead)
            swept.shares += len(dead)
            progress("deleting dead shares", swept.shares, 0)
        if not dry_run:
            await conn.call(conn.backend.tidy, 1 << 20)
        if verify:
            async for page in conn.pages(DATA, parse, len(verdicts.needed)):
                if await dead_in(page):
                    raise BackendError("does not delete what it is told to")

    members = {conn.member for conn in await volume.roster.run(conns, sweep_on)}
    if failures:
        raise failures[0]
    swept.skipped = [volume.roster.label(x) for x in volume.shape.places if x not in members]
    return swept
