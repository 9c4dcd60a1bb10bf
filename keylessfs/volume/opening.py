"""Open a volume: prove the backends, take the lease, find the head, and close it all again."""

import dataclasses
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

import trio

from keylessfs.backends import Backend
from keylessfs.errors import Error
from keylessfs.store.anchor import Anchor
from keylessfs.store.connection import Connection, describe_denials
from keylessfs.store.discovery import discover
from keylessfs.store.errors import Damaged, TooNew, Unavailable, Unreadable
from keylessfs.store.line import Line
from keylessfs.store.membership import DEPARTED, named_by_most, named_layouts
from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing, list_folder
from keylessfs.store.records import COMMITS, LEASES, Layout, ObjectId
from keylessfs.store.roster import Roster
from keylessfs.tasks import tasks
from keylessfs.volume.block_cache import BlockCache
from keylessfs.volume.capacity import Capacity
from keylessfs.volume.errors import Busy, Downgrade, Forked, RolledBack
from keylessfs.volume.history import announcement
from keylessfs.volume.history.commits import History
from keylessfs.volume.history.downgrade_guard import require_no_downgrade
from keylessfs.volume.history.head import find_head, soundest_side
from keylessfs.volume.history.local_state import LocalState, bind
from keylessfs.volume.history.rollback_guard import descends_from_note, outsiders_of, take_note
from keylessfs.volume.holder import Holder
from keylessfs.volume.lease import Lease, is_released, next_epoch, read_holder
from keylessfs.volume.maintenance import departures, healing
from keylessfs.volume.records import PACKS, WRITE_FEATURES, Debt
from keylessfs.volume.settings import Settings
from keylessfs.volume.state import State
from keylessfs.volume.turns.notices import Names
from keylessfs.volume.turns.queue import Queue
from keylessfs.volume.turns.turn import Turn
from keylessfs.volume.volume import Volume

log = logging.getLogger(__name__)

_MOST_HOLDERS = 8


@asynccontextmanager
async def open_store(conns: list[Connection], settings: Settings) -> AsyncIterator[Store]:
    try:
        async with tasks() as nursery:
            secret = await discover(nursery, conns, settings.volume_id)
            if settings.config:
                urls, named = [conn.url for conn in conns], settings.volume_id is not None
                bind(settings.notes, settings.config, urls, secret.volume_id, named=named)
            line = Line(settings.upload_limit, settings.download_limit)
            roster = Roster(nursery, secret, conns, settings.write_quorum, line)
            conns = roster.conns
            yield Store(roster, settings.host, settings.keys)
    finally:
        for conn in conns:
            conn.backend.close()


@asynccontextmanager
async def open_volume(backends: Sequence[Backend], settings: Settings) -> AsyncIterator[Volume]:
    conns = [Connection(backend) for backend in backends]
    async with open_store(conns, settings) as store, attach(store, settings) as volume:
        yield volume


@asynccontextmanager
async def attach(
    store: Store, settings: Settings, blocks: BlockCache | None = None
) -> AsyncIterator[Volume]:
    """A volume that was wanted for writing may come read-only: see `why_read_only`.

    Leaving the block commits, even on an error. Only cancellation, like a crash, does not.
    """
    state = await _open_in_turn(store, settings, blocks)
    if (scheduler := state.scheduler) is None:
        yield Volume(state)
        return
    try:
        async with tasks() as nursery:
            nursery.start_soon(scheduler.run)
            if state.turn:
                nursery.start_soon(state.turn.watch)
            yield Volume(state)
    except Exception:
        try:
            await scheduler.finish()
        except Error as error:
            log.error("the last changes could not be stored: %s", error)
        raise
    await scheduler.finish()


async def open_reader(store: Store, settings: Settings, blocks: BlockCache | None) -> Volume:
    """A reader has nothing to close."""
    async with attach(store, dataclasses.replace(settings, write=False), blocks) as volume:
        return volume


async def _open_in_turn(store: Store, settings: Settings, blocks: BlockCache | None) -> State:
    """No writer waits for one who takes no turns."""

    async def attempt(lapsed: ObjectId | None) -> State:
        store.roster.patience.seconds = 0
        try:
            return await _Opening(store, settings, blocks, lapsed).volume()
        finally:
            store.roster.patience.seconds = settings.patience

    queue = Queue(store, settings, anchored_layout(store.roster))
    try:
        if settings.write and settings.turns and not settings.steal:
            state = await queue.take(attempt)
        else:
            try:
                state = await attempt(None)
            except Busy as busy:
                holder = busy.holder
                if settings.steal or not (holder and holder.turn):
                    raise
                # A command that gave way to this writer would never get its turn back.
                if not holder.control and holder.until > settings.host.now():
                    raise
                state = await queue.take(attempt)
    finally:
        await queue.leave()
    if state.writer and settings.turns:
        state.turn = Turn(state.writer, queue.own, queued=queue.ticket is not None)
    return state


async def current_holder(store: Store) -> Holder | None:
    """Who has the lease and has not handed it back, if that can be read."""
    leases = await list_folder(store.roster, LEASES, len(store.roster.usable()))
    held = leases.objects and not is_released(max(leases.objects))
    return await read_holder(store, leases) if held else None


def vet_anchored_layout(store: Store, settings: Settings) -> None:
    """For one who writes without reading a commit, as a sender to the inbox does."""
    layouts, note = (
        [anchored_layout(store.roster)],
        LocalState(settings.notes, store.secret.volume_id),
    )
    require_no_downgrade(store, layouts, (), note, settings.declared)
    note.use(layouts)


async def require_present_places(store: Store) -> None:
    """For one who reads no commit, and has stored something that `replace` may have missed."""
    if left := await departures.elsewhere(store):
        raise Error(
            f"{left[0].name} has been replaced, so this put may never arrive. List the URL that "
            "`keylessfs replace` was given, and run this again. If this machine knows that place "
            "by another URL, first have `keylessfs refresh` run with the private key."
        )


async def anchored_room(store: Store) -> int:
    """How many more bytes the backends take, for one who reads no commit."""
    room = Capacity(store.roster)
    await room.measure(store.codec(anchored_layout(store.roster)), patient=True)
    return room.free


def anchored_layout(roster: Roster) -> Layout:
    """The newest layout that most backends' anchors name: a guide until a commit has been read."""
    conns = [conn for conn in roster.conns if conn.anchors]
    if not conns:
        raise Unavailable("no backend holds an anchor any more. Reconnect them and try again.")
    anchors = [anchor for conn in conns for anchor in conn.anchors.values()]
    votes = [named_layouts(conn) for conn in conns]
    most = named_by_most(votes)

    def rank(anchor: Anchor) -> tuple[int, bytes]:
        support = len(votes) if anchor.layout in most else sum(anchor.layout in x for x in votes)
        return support, anchor.generation

    return max(anchors, key=rank).layout


class _Opening:
    def __init__(
        self, store: Store, settings: Settings, blocks: BlockCache | None, lapsed: ObjectId | None
    ) -> None:
        self.blocks = blocks
        self.lapsed = lapsed
        """A turn's lease that has been seen to go unrenewed."""
        self.store = store
        self.roster = store.roster
        self.settings = settings
        self.note = LocalState(settings.notes, store.secret.volume_id)
        self.layout = anchored_layout(self.roster)
        self.tidy = True
        """Whether the last writer left in good order."""
        self.dead: set[int] = set()
        """The epochs whose writers ran on this machine, and have died."""

    async def volume(self, tries: int = 3) -> State:
        why = None
        if self.settings.write:
            readable = self.roster.usable()
            try:
                if volume := await self._for_writing():
                    return volume
            except (Unavailable, TooNew, Downgrade) as error:
                why = str(error)
            self.roster.writing = False
            await self.roster.keep_reading(readable)
        async with self.store.following:
            volume = await self._open(await self._newest())
        history = volume.history
        if self.settings.write and not (why or history.doubts):
            # The commit that stood in the way has been settled by backends that were slow.
            if tries > 1:
                return await self.volume(tries - 1)
            why = "backends answer too slowly to tell which commit is the newest. Mount again."
        enough_answer = self.roster.quorate(history.layouts, self.roster.usable())
        if why and history.doubts and enough_answer and tries > 1:
            # After a passing fault, `replace` must not take it that no writer can start.
            return await self.volume(tries - 1)
        await self._check(volume, cannot_write=self.settings.write)
        volume.lease_refused = why is not None
        volume.why_read_only = _explain(history, self.roster) or why
        if self.settings.snapshot is not None:
            await volume.enter_snapshot(self.settings.snapshot)
        return volume

    async def _head(self, listing: Listing, notices: Names | None = None) -> History:
        history = await find_head(self.store, listing, self.note.layouts)
        shape = history.commits[-1].shape
        is_outdated = any(conn.url in shape.former for conn in self.roster.conns)
        if notices is not None or is_outdated or history.passed_over:
            news = await departures.heed(self.store, shape, notices)
            if news and history.passed_over:  # a place that has left can't say what is absent
                return await find_head(self.store, listing, self.note.layouts)
        return history

    async def _newest(self) -> History:
        """A writer elsewhere may be storing or pruning, so trouble counts only if it stays."""
        previous = None
        for attempt in range(5, 0, -1):
            listing = await list_folder(self.roster, COMMITS, self.roster.quorum(self.layout))
            settled, previous = listing.objects == previous or attempt == 1, listing.objects
            try:
                history = await self._head(listing)
            except Unreadable:
                if settled:
                    raise
            else:
                if settled or not history.doubts:
                    return history
            await self.roster.revive()
        raise AssertionError("the last attempt returns or raises")

    async def _open(self, history: History) -> State:
        volume = State(self.store, history, self.note, self.settings, self.blocks)
        volume.look_for_downgrade(history)
        volume.outsiders = await outsiders_of(volume.view, history, self.note)
        sides = [fork.history for fork in volume.outsiders.forks if fork.acknowledged]
        side = await soundest_side(self.store, history, sides)
        return volume if side is history else await self._open(side)

    async def _check(self, volume: State, *, cannot_write: bool = False) -> None:
        settings, note, history = self.settings, self.note, volume.history
        if await descends_from_note(volume.view, history, note):
            take_note(self.store, history, note)
        elif any((x.id.epoch, x.id.number) >= note.seen for x in history.doubts):
            pass  # it opens read-only, and says why
        elif any([await fork.includes(*note.seen) for fork in volume.outsiders.forks]):
            if not (settings.accept_fork or settings.accept_rollback):
                raise Forked(note.seen[1])
        elif not settings.accept_rollback:
            if denials := describe_denials(self.roster.conns):
                raise Unreadable(f"commit {note.seen[1]} can't be read.\n{denials}")
            raise RolledBack(note.seen[1], history.head.number)
        elif cannot_write and not settings.accept_fork:
            # No commit can accept it, and the repair that would restore a quorum must get past it.
            note.go_back(history.head.epoch, history.head.number)
        if history.layouts[-1] not in note.layouts and not volume.downgrade:
            note.use(history.commits[-1].shape.layouts)
        for fork in volume.outsiders.forks:
            if fork.acknowledged and fork.tip < history.head and not settings.accept_fork:
                log.warning("%s", fork.describe())

    async def _for_writing(self) -> State | None:
        self.roster.writing = True
        if not self.roster.quorate([self.layout], self.roster.usable()):
            await self.roster.revive()
        await self.roster.ask(self.roster.usable(), self.roster.prepare, lambda _: True)
        leases = await self._free_leases()
        after = max([self.note.seen[0], *(each.epoch for each in leases.objects)])
        while True:
            epoch = next_epoch(after, self._random())
            lease = Lease(self.store, self.settings.process, epoch, turn=self.settings.turns)
            try:
                volume = await self._open(await self._fence(lease, leases))
                history = volume.history
                _require_known_features(history)
                volume.require_no_downgrade()
                after = max(each.epoch for each in history.listing.objects)
                if history.doubts and not self.settings.accept_rollback:
                    await lease.withdraw()
                    return None
                if after < lease.epoch:
                    await self._check(volume)
                    return await self._start(volume, lease)
            except Error:
                await lease.withdraw()
                raise
            await lease.withdraw()  # the leases were lost, and the commits know of a later epoch

    def _random(self) -> bytes:
        return self.settings.host.random(4)

    async def _free_leases(self) -> Listing:
        leases = await list_folder(self.roster, LEASES, self.roster.quorum(self.layout))
        if leases.objects and not is_released(max(leases.objects)):
            self.tidy = False
            if not self.settings.steal and max(leases.objects) != self.lapsed:
                holder, now = await read_holder(self.store, leases), self.settings.host.now()
                if holder is None and self.settings.turns:
                    raise Busy(None, now)  # it may have been renewed just now
                live = holder and (holder.turn or holder.until > now)
                if holder and live and not self.settings.process.outlived(holder):
                    raise Busy(holder, now)
        await self._find_the_dead(leases)
        return leases

    async def _find_the_dead(self, leases: Listing) -> None:
        newest = {lease.epoch: lease for lease in sorted(leases.objects)}
        for lease in [x for x in newest.values() if not is_released(x)][-_MOST_HOLDERS:]:
            holder = await read_holder(self.store, Listing([], {lease: leases.objects[lease]}))
            if holder and self.settings.process.outlived(holder):
                self.dead.add(lease.epoch)

    async def _fence(self, lease: Lease, before: Listing, *, again: bool = True) -> History:
        """Store the lease, and only then list: an earlier writer is now either seen or fenced."""
        roster, asked = self.roster, self.roster.usable()
        members = {conn: conn.member for conn in asked}
        leased = await lease.announce([self.layout])
        leases: dict[Connection, Sequence[str]] = {}

        async def look(conn: Connection) -> None:
            leases[conn] = await lease.look(conn)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(roster.ask, leased, look, lambda x: roster.quorate([self.layout], x))
            listing = await list_folder(roster, COMMITS, roster.quorum(self.layout))
        now = Listing.of(self.store.secret, leases)
        floor = max((each.epoch for each in before.objects), default=0)
        rivals = {x: at for x, at in now.objects.items() if floor < x.epoch != lease.epoch}
        outranked = any(map(lease.outranked, leases.values()))
        if outranked or (rivals and not is_released(max(rivals)) and not self.settings.steal):
            holder = await read_holder(self.store, Listing([], rivals)) if rivals else None
            raise Busy(holder, self.settings.host.now())
        # A reader that listed before the lease must not give the store an older shape afterwards.
        async with self.store.following:
            pass
        try:
            history = await self._head(listing, lease.listed)
        except Unreadable:
            if roster.quorate([self.layout], leased):
                raise
            raise roster.shortfall(self.layout, leased, {}) from None  # they may yet serve reads
        # fsck also accepts a rollback, and a fork with it, but without the user's word.
        giving_up = self.settings.accept_rollback and not self.settings.accept_fork
        if giving_up and announcement.may_withdraw(history, roster):
            announcement.withdraw(history, roster)
        # The lease and the listing count only together, so both must have come from one disk.
        holders = history.codec.members(history.head)
        shown = {x: holders[at % len(holders)] for x, at in listing.objects[history.head].items()}
        steady = [x for x in leases if members[x] == x.member == shown.get(x, x.member)]
        fenced = [conn for conn in steady if conn in listing.answered and conn.doubt is None]
        for layout in history.layouts:
            if roster.quorate([layout], fenced):
                continue
            # The commit may have told a member from a backend that held its anchor, or be of a
            # refresh that came after the anchors were read.
            outdated = [conn for conn in asked if conn not in fenced and not conn.fault]
            if again and (outdated or any(conn not in asked for conn in roster.usable())):
                await roster.ask(outdated, roster.probe)
                return await self._fence(lease, before, again=False)
            raise roster.shortfall(layout, fenced, {})
        return history

    async def _start(self, volume: State, lease: Lease) -> State:
        history = volume.history
        rolled_back = not await descends_from_note(volume.view, history, self.note)
        writer = volume.start_writing(lease)
        self.note.use(writer.shape.layouts)
        with suppress(Unreadable, Damaged):  # then their objects stay, and gc says why
            await writer.retention.close(self.dead)
        behind = sorted({x.member for x in history.lacking if x.member in writer.shape.places})
        writer.debts.add(behind, Debt(1, _first_pack_of_head(history), history.head.number - 1))
        # Whoever is absent now is looked over on its return, though nothing is known to be owed.
        present = {conn.member for conn in history.listing.answered if conn.doubt is None}
        absent = set(writer.shape.places) - present
        writer.debts.add(sorted(absent), Debt(0, volume.view.tail.pack, history.head.number))
        writer.gaps.add_commit(behind, history.head.number)
        await healing.look_for_gaps(volume)
        if not self.tidy:
            # Just before it died, the last writer may have healed one that is away now.
            writer.retention.may_be_whole()
            # For the packs that were in flight.
            volume.view.usage.garbage += self.settings.sizes.garbage // 2
        # A checkpoint of our own settles the head: it may be on less than a quorum, or have rivals.
        if behind or history.passed_over or rolled_back or len(history.ids) > 1 or not self.tidy:
            writer.touch()
        return volume


def _first_pack_of_head(history: History) -> int:
    """The lowest pack that a backend can lack, if it has all before the newest commit."""
    head = history.commits[-1]
    if head.roots:
        return 0  # a checkpoint does not say what it added or moved
    added = (int.from_bytes(key[1:]) for key, _ in head.catalog if key.startswith(PACKS[0]))
    return min(added, default=head.tail.pack)


def _require_known_features(history: History) -> None:
    if unknown := sorted(set(history.commits[-1].shape.write_features) - WRITE_FEATURES):
        raise TooNew(
            f"writing to this volume takes feature {unknown[0]!r:.40}, which this version does "
            "not know. Upgrade keylessfs to write to it."
        )


def _explain(history: History, roster: Roster) -> str | None:
    if announcement.is_stranded(history, roster):
        return announcement.way_on(history, roster)
    if not history.doubts:
        return None
    doubt = history.doubts[0]
    if denials := describe_denials(roster.conns):
        fix = denials
    elif left := [conn.name for conn in roster.conns if roster.membership.has_departed(conn)]:
        fix = f"{left[0]} {DEPARTED}."
    elif all(each.hopeless for each in history.doubts):
        fix = "`keylessfs fsck --repair` gives it up and makes the volume writable."
    else:
        fix = (
            "Reconnect the missing backends. Only if they are lost for good, mount with "
            "--accept-rollback, which gives that commit up."
        )
    return (
        f"commit {doubt.id.number} can't be read whole, so this is the volume as of commit "
        f"{history.head.number}.\n{fix}"
    )
