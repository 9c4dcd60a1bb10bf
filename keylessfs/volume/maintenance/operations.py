"""All that the layers above may do to a volume's objects, catalog and layout.

There are three locks, always taken in this order, and none is visible outside this package:

1. the guard, through a whole refresh, reshape, replace or taking in of the inbox;
2. the upkeep lock, by whatever moves or deletes objects, or needs them to stay;
3. the writer's lock, for the whole of a commit.
"""

from collections.abc import AsyncIterator, Callable, Collection, Iterable, Sequence
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    asynccontextmanager,
    suppress,
)

import trio

from keylessfs.progress import Progress
from keylessfs.schemes.base import Scheme
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Unavailable
from keylessfs.store.records import Layout, encode
from keylessfs.volume.history.forks import Fork
from keylessfs.volume.lease import copy_lease
from keylessfs.volume.maintenance import (
    catchup,
    departures,
    healing,
    inventory,
    mending,
    other_states,
    relayout,
    relocation,
    remains,
    repack,
    replacement,
    resharing,
    snapshots,
    sweep,
)
from keylessfs.volume.maintenance.catchup import Wait
from keylessfs.volume.records import HOLDING, HOLDINGS, TAKEN, Pack, Snapshot
from keylessfs.volume.state import State
from keylessfs.volume.turns.claims import Claims
from keylessfs.volume.turns.heartbeats import Heartbeats
from keylessfs.volume.view import Frozen
from keylessfs.volume.write.packer import pack_size


def _is_mine(lock: trio.Lock) -> bool:
    return lock.statistics().owner is trio.lowlevel.current_task()


@asynccontextmanager
async def _holding(lock: trio.Lock) -> AsyncIterator[None]:
    if _is_mine(lock):
        yield
    else:
        async with lock:
            yield


class Maintenance:
    """Each takes the locks that it needs. Those that write raise `ReadOnly` in a reader."""

    def __init__(self, state: State) -> None:
        self._state = state

    # Holding things in place.

    def exclusive(self) -> AbstractAsyncContextManager[None]:
        """Keep out every other refresh, reshape, replace and taking in of the inbox."""
        if _is_mine(self._state.upkeep) and not _is_mine(self._state.guard):
            raise AssertionError("the guard was asked for while objects are held")
        return _holding(self._state.guard)

    def holding_objects(self) -> AbstractAsyncContextManager[None]:
        """Nobody else in this process moves or deletes an object. Write no file meanwhile."""
        return _holding(self._state.upkeep)

    @asynccontextmanager
    async def holding_commits(self) -> AsyncIterator[None]:
        """A writer makes no commit meanwhile. A reader first moves to the newest."""
        state = self._state
        if state.writer is None:
            await state.moved_since(state.moves)
            yield
        else:
            async with state.writer.lock:
                yield

    @property
    def is_busy(self) -> bool:
        return self._state.upkeep.locked() or self._state.guard.locked()

    def must_give_way(self) -> bool:
        """For work that has to be wound up before it calls `give_way`."""
        return self._state.must_give_way()

    def give_way(self) -> None:
        """After a step that need not be repeated. May raise `GiveWay`."""
        self._state.give_way()

    # Storing packs anew, and retiring objects.

    async def seal(self, mark: repack.Mark) -> Frozen:
        """The state to mark from. Hold the objects from here until they are retired."""
        self._require_held()
        return await repack.seal(self._state, mark)

    def drop_pack(self, pack: Pack) -> None:
        self._require_held()
        repack.drop(self._state, pack)

    async def repack(self, pack: Pack, live: int) -> None:
        """Keep only these granules of a pack."""
        self._require_held()
        await repack.move(self._state, pack, live)

    def relocating(self, progress: Progress) -> AbstractContextManager[relocation.Relocation]:
        self._require_held()
        return relocation.relocating(self._state, progress)

    @property
    def short_pack(self) -> int:
        """A pack with fewer live bytes than this is worth merging with others."""
        return pack_size(self._state.settings.sizes.pack, self._state.codec) // 4

    @property
    def next_pack(self) -> int:
        return self._state.writing().packer.number

    async def spill_catalog(self) -> None:
        """Commit, if the changes to the catalog take much memory."""
        if self._state.view.catalog.weight >= self._state.settings.sizes.changes:
            await self.checkpoint()

    def _require_held(self) -> None:
        if not _is_mine(self._state.upkeep):
            raise AssertionError("what was found dead is dead only while objects are held")

    async def room_to_repack(self) -> int:
        await self._state.room.measure(self._state.codec, self._state.writing().packer.held)
        return self._state.room.spare

    @property
    def has_reserve(self) -> bool:
        """Whether a pack may fit though there is no room. Only a put tells if it does."""
        return self._state.room.has_reserve

    async def retire_objects(
        self, progress: Progress, *, force: bool = False, fork_needs: sweep.ForkNeeds | None = None
    ) -> sweep.Swept:
        """Commit, and then delete all that no kept commit reaches."""
        async with self.holding_objects():
            return await sweep.sweep(self._state, progress, force=force, fork_needs=fork_needs)

    async def purge_versions(self) -> list[str]:
        """Destroy what buckets keep of deleted objects. Gives notes on what may be left."""
        async with self.holding_objects():
            kept, doubts = await resharing.purge_versions(self._state)
        return kept + doubts

    async def count_dead(self, frozen: Frozen, progress: Progress) -> int:
        return await sweep.count_dead(self._state, frozen, progress)

    async def held_back(self) -> int:
        return await sweep.held_back(self._state)

    # Changing the catalog.

    async def checkpoint(self) -> None:
        await self._state.writing().checkpoint()

    async def create_snapshot(self, name: str) -> None:
        await snapshots.create(self._state, name)

    async def create_automatic_snapshot(self) -> str:
        """Gives its name."""
        return await snapshots.create_automatic(self._state)

    async def prune_snapshots(self, doomed: dict[str, Snapshot], garbage: int) -> None:
        await snapshots.prune(self._state, doomed, garbage)

    def note_holding(self, times: tuple[int, int], size: int | None) -> None:
        """Record what a snapshot holds and the next does not, or with None forget it."""
        value = None if size is None else encode(size)
        self._state.view.catalog.put(HOLDING.pack(HOLDINGS[0], *times), value)
        self._state.touch()

    async def delete_snapshot(self, name: str) -> None:
        await snapshots.delete(self._state, name)

    async def restore_snapshot(self, name: str) -> str:
        """Nothing may use the filesystem meanwhile. Gives the snapshot that keeps the present."""
        return await snapshots.restore(self._state, name)

    def mark_taken(self, put: int) -> None:
        """Record a put from the inbox, in the same commit as the change that is being made."""
        self._state.writing().put_with_files(TAKEN[0] + put.to_bytes(8), b"")

    def forget_taken(self, puts: Iterable[int]) -> None:
        for put in puts:
            self._state.view.catalog.put(TAKEN[0] + put.to_bytes(8), None)
            self._state.touch()

    async def confirm(self) -> None:
        """Commit, and prove that no other writer has taken over: before deleting an original."""
        writer = self._state.writing()
        await writer.sync()
        await writer.lease.check(writer.layouts)

    async def require_no_rival(self) -> None:
        """Raises `Fenced` if the backends that answer show that another writer has taken over."""
        writer = self._state.writing()
        with suppress(Unavailable):
            await writer.lease.check(writer.layouts)

    async def revoke_abandoned_claims(self) -> None:
        """Those of a mount that has died would keep its deleted files for ever."""
        state, verdicts = self._state, dict[int, bool]()
        claims, heartbeats = Claims(state), Heartbeats(state.store, state.settings.process)
        async for number, claim in claims.all():
            if claim.mount not in verdicts:
                verdicts[claim.mount] = await heartbeats.is_abandoned(claim, state.codec.layout)
            if verdicts[claim.mount]:
                claims.set(number, None)

    async def absorb(self, fork: Fork) -> None:
        """Commit the copies that were made from a fork, and only then let it go."""
        writer = self._state.writing()
        await writer.sync()
        await writer.retention.absorb(fork)
        await writer.checkpoint()

    # Mending the trees.

    @asynccontextmanager
    async def mending(self, suspects: Collection[int]) -> AsyncIterator[mending.Mending]:
        """Nothing else commits meanwhile. `suspects` are the packs that a check found broken."""
        async with self.holding_objects(), mending.mending(self._state, suspects) as job:
            yield job

    async def has_lost_objects(self) -> bool:
        async with self.holding_objects():
            return await inventory.any_is_lost(self._state)

    def absent_members(self) -> list[str]:
        """The backends that are away, and may hold shares."""
        return remains.absent_members(self._state)

    # Changing the layout.

    async def require_ready(self, doing: str) -> None:
        """Every member is well, and no fork is in the way."""
        await resharing.everyone(self._state, self._state.codec.layout.members, doing)

    async def begin_layout(
        self,
        scheme: Scheme,
        keys: UserKeys,
        staying: Sequence[int],
        newcomers: Sequence[Connection] = (),
        *,
        even_if_alike: bool = False,
    ) -> None:
        """Have new objects go to a new layout, unless they go to such a one already."""
        async with self.holding_objects():
            await relayout.begin(
                self._state, scheme, keys, staying, newcomers, even_if_alike=even_if_alike
            )

    async def complete_layout(self, progress: Progress) -> None:
        """Move every object to the newest layout, and then destroy the others."""
        async with self.holding_objects():
            await relayout.complete(self._state, progress)

    async def renew_sharing(self) -> None:
        """Make the shares of the keys that were stored until now useless."""
        async with self.holding_objects():
            await resharing.renew(self._state)

    async def remains_of_old_sharing(self) -> list[str]:
        return await resharing.remains(self._state)

    async def replace_member(
        self,
        member: int,
        old: Connection,
        new: Connection,
        switch: Callable[[], None],
        progress: Progress,
    ) -> int:
        """Fill `new`, call `switch` to record it, and use it. Needs no writer.

        Gives how many objects were past repair.
        """
        return await replacement.replace(self._state, member, old, new, switch, progress)

    async def is_successor(self, member: int, url: str) -> bool:
        """Whether the last `replace` of this member, since the last sharing, was given that URL."""
        return await departures.is_successor(self._state, member, url)

    async def heed_departures(self) -> None:
        await departures.heed(self._state.store, self._state.shape)

    async def record_place(self, url: str) -> None:
        await replacement.record_place(self._state, url)

    async def wipe(self, conn: Connection) -> bool:
        """Empty a backend that has left. False if it is a member under another address."""
        async with self.holding_objects():
            return await resharing.wipe(self._state, conn)

    # Bringing backends up to date.

    async def restore_lease(self, conn: Connection, layout: Layout) -> None:
        """Must come before a refilled backend is given its anchor."""
        await copy_lease(self._state.store, conn, layout, self._state.chain[-1])

    async def supply_kept(self, member: int, conn: Connection) -> str | None:
        """Give a backend its shares of what is kept for one that lags. May give a warning."""
        async with self.holding_objects():
            return await other_states.supply_kept(self._state, member, conn)

    async def nothing_is_owed(self) -> bool:
        """Whether every member has all that was stored, once the puts under way have ended."""
        debts = self._state.writing().debts
        for member in debts.all():
            await debts.wait_for_uploads(member)
        return not debts.all()

    async def announce_repair(self) -> None:
        """Must come before a share is rebuilt, so that a commit which becomes whole is kept."""
        await healing.announce_repair(self._state)

    def conclude_repair(self) -> None:
        healing.conclude_repair(self._state)

    async def heal(self) -> None:
        await healing.heal(self._state)

    async def keep_healing(self) -> None:
        await healing.keep_healing(self._state)

    async def catch_up(self, wait: Wait) -> list[str]:
        """Commit, wait for every backend, and give a warning for each that stays behind."""
        return await catchup.catch_up(self._state, wait)

    async def catch_up_to_close(self, wait: Wait) -> Callable[[], list[str]]:
        return await catchup.catch_up_to_close(self._state, wait)

    def at_the_slowest_pace(self) -> AbstractAsyncContextManager[None]:
        """Within the block, each write waits for every backend that is well."""
        return catchup.at_the_slowest_pace(self._state.roster)
