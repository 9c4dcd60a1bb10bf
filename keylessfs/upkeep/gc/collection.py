"""Free the space of what no file or snapshot points to any more.

gc walks the trees once to mark. If it merges packs, it walks them once more to point them to the
copies, and a third time to mark again, so that nothing is deleted on the word of the merge itself.
"""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager

import msgspec
import trio

from keylessfs.errors import Error
from keylessfs.fs.filesystem import Filesystem
from keylessfs.progress import Progress, silent
from keylessfs.store.errors import Damaged, NoRoom, Unavailable, Unreadable
from keylessfs.store.records import ObjectId, padded_size
from keylessfs.upkeep.gc.holdouts import holdouts
from keylessfs.upkeep.gc.marking import Live, Marks, mark
from keylessfs.upkeep.gc.merging import Merger, hides_deleted_bytes, merging
from keylessfs.upkeep.inbox import intake
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.errors import GiveWay
from keylessfs.volume.records import GRANULE, Pack
from keylessfs.volume.volume import Frozen, Volume

THOROUGH, LAZY = 0.02, 0.5
"""The part of a pack that must be dead for it to be repacked: on request, and unasked."""
_FEWEST_TO_MERGE = 4  # a merge may itself leave a short pack of data, and another of nodes
_SCATTERED = 0.2  # the part of a repacked pack that may be dead bytes in granules with live ones
_DAMAGED = "a damaged pack was left as it is"


class Collected(msgspec.Struct):
    dropped: int = 0
    repacked: int = 0
    merged: int = 0
    freed: int = 0
    """In bytes before coding."""
    shares: int = 0
    notes: list[str] = []
    given_up: list[str] = []
    """Those of the notes that say what is no longer kept."""

    def add_counts(self, earlier: "Collected") -> None:
        """Of a run that gave way to another writer."""
        for field in ("dropped", "repacked", "merged", "freed", "shares"):
            setattr(self, field, getattr(self, field) + getattr(earlier, field))
        self.notes += earlier.given_up
        self.given_up += earlier.given_up


class _Collection:
    def __init__(
        self, volume: Volume, merger: Merger, waste: float, progress: Progress, *, dry_run: bool
    ) -> None:
        self.volume = volume
        self.merger = merger
        self.waste = waste
        self.progress = progress
        self.dry_run = dry_run
        self.result = Collected()
        self.copying = True
        self.unswept = False
        self.outdated: list[str] = []
        self.purge = self.force = False
        self.fork_needs: dict[ObjectId, set[int]] = {}

    def mark(self, frozen: Frozen) -> AbstractAsyncContextManager[Marks]:
        return mark(frozen, self.volume.settings.sizes.scratch, self.progress)

    async def seal(self) -> Frozen:
        memory = self.volume.settings.sizes.scratch
        return await self.volume.maintenance.seal(lambda frozen: mark(frozen, memory, silent))

    async def batches(self, horizon: int) -> AsyncIterator[list[Pack]]:
        most, first = self.volume.settings.sizes.packs_a_pass, 0
        while True:
            batch: list[Pack] = []
            # The catalog is taken anew for each batch: a sweep for room deletes its older nodes.
            async for pack in catalogs.packs(self.volume.catalog(), first, horizon):
                batch.append(pack)
                if len(batch) == most:
                    break
            if not batch:
                return
            yield batch
            first = batch[-1].ref.number + 1

    async def packs(self, marks: Marks, horizon: int) -> AsyncIterator[tuple[Pack, Live]]:
        async for batch in self.batches(horizon):
            for pack in batch:
                await trio.lowlevel.checkpoint()
                yield pack, marks.live(pack.ref.number)
            if self.unswept:
                await self.volume.maintenance.spill_catalog()

    async def survey(self, marks: Marks, horizon: int, *, choose: bool) -> None:
        """Drop the dead packs. With `choose`, also tell the merger which to empty."""
        async for pack, live in self.packs(marks, horizon):
            if not live.size:
                self.drop(pack)
            elif choose and await self.should_empty(pack, live):
                self.merger.add(pack.ref.number, live.size)

    async def should_empty(self, pack: Pack, live: Live) -> bool:
        if self.purge:
            try:
                return await hides_deleted_bytes(self.volume, pack, live)
            except (Unreadable, Damaged) as error:
                self.note_damage(error)
                return False
        kept = min(live.bitmap.bit_count() * GRANULE, pack.length)
        scattered = live.size < kept * (1 - max(self.waste, _SCATTERED))
        return scattered or live.size < self.volume.maintenance.short_pack

    async def should_merge(self) -> bool:
        if self.purge:
            return bool(self.merger.waiting) and self.copying
        # A fork reads its older files from these very packs, and would keep them anyway.
        return self.merger.waiting >= _FEWEST_TO_MERGE and not await self.volume.forks()

    async def merge(self, marks: Marks) -> bool:
        """Gives whether the trees may have changed."""
        try:
            self.require_everyone()
            # Half is left for the nodes that have to be written anew.
            room = await self.make_room(2 * self.merger.size) // 2
            if await self.merger.merge(marks, room):
                return True
            if self.merger.waiting and self.purge:
                raise _no_room(2 * self.merger.size)
        except (Unavailable, Unreadable, Damaged) as error:
            self.stop_copying(error)
            return self.merger.begun
        finally:
            if self.merger.damage:
                self.note_damage(self.merger.damage)
        return False

    async def repack_all(self, marks: Marks, horizon: int, *, merged: bool = False) -> None:
        """With `merged`, count as if the packs that wait for the merger had been emptied."""
        async for batch in self.batches(horizon):
            wasteful = []
            for pack in batch:
                await trio.lowlevel.checkpoint()
                live = marks.live(pack.ref.number)
                if merged and self.merger.is_chosen(pack.ref.number):
                    self.count_merged(pack, live.size)
                elif (bitmap := live.bitmap) and _size(bitmap) <= pack.ref.size * (1 - self.waste):
                    wasteful.append((pack, bitmap))
            wasteful.sort(key=lambda each: _size(each[1]))
            for done, (pack, bitmap) in enumerate(wasteful):
                self.progress("repacking", done, len(wasteful))
                if self.dry_run or (self.copying and await self.repack(pack, bitmap)):
                    self.result.repacked += 1
                    self.result.freed += pack.ref.size - _size(bitmap)
                    self.volume.maintenance.give_way()

    def count_merged(self, pack: Pack, copied: int) -> None:
        self.result.merged += 1
        self.result.freed += pack.ref.size - copied

    def drop(self, pack: Pack) -> None:
        if (copied := self.merger.copied_from(pack.ref.number)) is not None:
            self.count_merged(pack, copied)
        else:
            self.result.dropped += 1
            self.result.freed += pack.ref.size
        if not self.dry_run:
            self.volume.maintenance.drop_pack(pack)
            self.unswept = True

    def require_everyone(self) -> None:
        members = self.volume.codec.layout.members
        if len(self.volume.roster.usable(members)) < len(members):
            raise Unavailable("a backend is away")

    def stop_copying(self, error: Error) -> None:
        self.copying = False
        what = "packs with deleted bytes" if self.purge else "partly dead or small packs"
        self.result.notes.append(f"{what} were left as they are: {error}")

    def note_damage(self, error: Exception) -> None:
        if not any(note.startswith(_DAMAGED) for note in self.result.notes):
            self.result.notes.append(f"{_DAMAGED}: {error}")

    async def repack(self, pack: Pack, bitmap: int) -> bool:
        try:
            self.require_everyone()
            room = await self.make_room(size := _size(bitmap))
            if room < size and not self.volume.maintenance.has_reserve:
                raise _no_room(size)
            await self.volume.maintenance.repack(pack, bitmap)
        except Unavailable as error:
            self.stop_copying(error)
            return False
        except Error as error:
            if self.volume.taken_over:
                raise
            self.note_damage(error)
            return False
        self.unswept = True
        return True

    async def make_room(self, size: int) -> int:
        """Delete what is dead already, if there is less room than this. Gives the room."""
        maintenance = self.volume.maintenance
        if (room := await maintenance.room_to_repack()) < size and self.unswept:
            await self.sweep()
            room = await maintenance.room_to_repack()
        return room

    async def sweep(self) -> list[str]:
        swept = await self.volume.maintenance.retire_objects(
            self.progress, force=self.force, fork_needs=self.fork_needs
        )
        self.result.notes += [note for note in swept.notes if note not in self.result.notes]
        self.result.given_up += swept.given_up
        self.result.shares += swept.shares
        self.unswept, self.outdated = False, swept.outdated
        return swept.skipped

    async def run(self, filesystem: Filesystem) -> None:
        first = True
        while True:
            sealed = await self.seal()
            async with self.mark(sealed) as marks:
                await self.survey(marks, sealed.next_pack, choose=first)
                if not first:
                    self.volume.maintenance.give_way()
                # A purge that lacks room for all its copies at once goes on in further rounds.
                if (first or self.purge) and await self.should_merge() and await self.merge(marks):
                    first = False
                    continue
                await self.repack_all(marks, sealed.next_pack)
                if self.purge:
                    self.result.notes += await holdouts(filesystem, sealed.files, marks)
                break
        self.volume.usage.garbage -= sealed.usage.garbage
        if skipped := await self.sweep():
            left = ", and may still hold deleted data" if self.purge else ""
            self.result.notes.append(f"{', '.join(skipped)} could not be swept{left}")
        if self.purge:
            self.result.notes += await self.volume.maintenance.purge_versions()
        if self.purge and self.outdated:
            remedy = (
                "Finish the reshape with `keylessfs reshape`, and run this again."
                if len(self.volume.shape.codings) > 1
                else "Run this again once every backend has caught up and no fork is left, or add "
                "--force."
            )
            self.result.notes.append(
                f"older commits are kept on {', '.join(self.outdated)}, and may hold deleted names "
                f"and data. {remedy}"
            )


def _no_room(size: int) -> NoRoom:
    return NoRoom(
        "there is no room to repack them in. Make room on the backends until `keylessfs status` "
        f"shows {-(-size // 2**20):,} MiB free, and run this again."
    )


def _size(bitmap: int) -> int:
    return padded_size(bitmap.bit_count() * GRANULE)


async def collect(
    filesystem: Filesystem,
    waste: float = THOROUGH,
    progress: Progress = silent,
    *,
    purge: bool = False,
    force: bool = False,
    fork_needs: dict[ObjectId, set[int]] | None = None,
) -> Collected:
    """`fork_needs` are, by the tip of a fork, the only shared packs that it is to keep."""
    volume = filesystem.volume
    volume.require_writable()
    inbox = await intake.purge_taken(volume) if purge else []
    with merging(volume, progress) as merger:
        collection = _Collection(volume, merger, waste, progress, dry_run=False)
        collection.purge, collection.force = purge, force
        collection.fork_needs = fork_needs or {}
        async with volume.maintenance.holding_objects():
            await volume.maintenance.revoke_abandoned_claims()
            await filesystem.reaper.drain()
            await filesystem.dedup.prune(thorough=purge)
            try:
                await collection.run(filesystem)
            except GiveWay as pause:
                pause.done = collection.result
                raise
    collection.result.notes += inbox
    return collection.result


async def estimate(
    volume: Volume, progress: Progress = silent, *, purge: bool = False
) -> Collected:
    """What `collect` would free. Changes nothing."""
    with merging(volume, progress) as merger:
        collection = _Collection(volume, merger, THOROUGH, progress, dry_run=True)
        collection.purge = purge
        async with volume.maintenance.holding_objects():
            frozen = volume.freeze()
            async with collection.mark(frozen) as marks:
                await collection.survey(marks, frozen.next_pack, choose=True)
                merged = await collection.should_merge()
                await collection.repack_all(marks, frozen.next_pack, merged=merged)
            collection.result.shares = await volume.maintenance.count_dead(frozen, progress)
    return collection.result
