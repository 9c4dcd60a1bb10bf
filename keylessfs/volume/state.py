"""The parts of an open volume: a writer's, or a reader's that follows the writer's commits.

Only this package sees them. The layers above get a `Volume`.
"""

import dataclasses
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, TypeVarTuple

import trio

from keylessfs.errors import Error
from keylessfs.store.codec import Codec
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.objects import Store
from keylessfs.store.parcels import list_folder
from keylessfs.store.patience import impatiently
from keylessfs.store.records import COMMITS, ObjectId
from keylessfs.volume.block_cache import BlockCache
from keylessfs.volume.capacity import Capacity
from keylessfs.volume.disk_cache import DiskCache
from keylessfs.volume.errors import Downgrade, GiveWay, NoSnapshot, ReadOnly, Stale
from keylessfs.volume.history.ancestry import Ancestry
from keylessfs.volume.history.commits import History
from keylessfs.volume.history.downgrade_guard import require_no_downgrade
from keylessfs.volume.history.forks import Fork, Outsiders
from keylessfs.volume.history.head import find_head, soundest_side
from keylessfs.volume.history.local_state import LocalState
from keylessfs.volume.history.rollback_guard import descends_from_note, outsiders_of, take_note
from keylessfs.volume.lease import Lease
from keylessfs.volume.records import Commit, Shape, Span
from keylessfs.volume.settings import Settings
from keylessfs.volume.tree.blocked import Blocked, when_unblocked
from keylessfs.volume.turns.turn import Turn
from keylessfs.volume.view import View
from keylessfs.volume.write.backpressure import Backpressure
from keylessfs.volume.write.scheduler import Scheduler
from keylessfs.volume.write.writer import Writer

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")
log = logging.getLogger(__name__)

_FORK_CACHE = 32 << 20


class State:
    def __init__(
        self,
        store: Store,
        history: History,
        note: LocalState,
        settings: Settings,
        blocks: BlockCache | None = None,
    ) -> None:
        self.store = store
        self.roster = store.roster
        self.settings = settings
        self.note = note
        store.quarantine.folder = note.bad_packs or store.quarantine.folder
        disk = None
        if settings.caches and settings.disk_cache and not blocks:
            disk = DiskCache(settings.caches / store.secret.volume_id.hex(), settings.disk_cache)
        self.blocks = blocks or BlockCache(
            store, settings.cache_size // 2, settings.sizes.block, disk
        )
        self.room = Capacity(self.roster)
        self.writer: Writer | None = None
        self.scheduler: Scheduler | None = None
        self.backpressure: Backpressure | None = None
        self.turn: Turn | None = None
        self.why_read_only: str | None = None
        self.lease_refused = False
        """Whether it is a reader because no writer could start, whatever the newest commit."""
        self.downgrade: Downgrade | None = None
        """Set if the backends have shown a commit that fewer of them than is safe could forge."""
        self.upkeep = trio.Lock()
        """Held by whatever deletes or moves objects, or needs them to stay."""
        self.guard = trio.Lock()
        """Held through a whole refresh, reshape, replace or taking in of the inbox."""
        self.moves = 0
        """Counts the times that objects may have gone from under a read."""
        self.polled = trio.current_time()
        self._snapshot_gone = False
        self._follows = True
        self._refused: ObjectId | None = None
        self.outsiders = Outsiders()
        """As they were when the volume was opened."""
        self.history = history
        self.view = self._view(history)
        self.files = self.view.files

    def _view(self, history: History) -> View:
        return View(self.store, self.blocks, history, self.settings.cache_size // 2)

    def look_for_downgrade(self, history: History) -> None:
        codings, declared = history.commits[-1].shape.codings, self.settings.declared
        try:
            require_no_downgrade(self.store, history.layouts, codings, self.note, declared)
        except Downgrade as error:
            self.downgrade = error

    def require_no_downgrade(self) -> None:
        """Also before a write that takes no lease: a commit says who is given which shares."""
        if self.downgrade:
            raise self.downgrade

    def at(self, fork: Fork) -> "State":
        """The volume as a fork has it, for reading."""
        settings = dataclasses.replace(
            self.settings, write=False, cache_size=_FORK_CACHE, disk_cache=0
        )
        other = State(self.store.apart(), fork.history, LocalState(None, b""), settings)
        other._follows = False
        return other

    @contextmanager
    def bypassing_disk_cache(self) -> Iterator[None]:
        """Within the block no read is answered by the disk cache, nor by what came from it."""
        with self.blocks.ranges.bypassing_disk():
            if self.blocks.ranges.disk_has_answered:
                self.view.files.nodes.clear()
                self.view.catalog.nodes.clear()
            yield

    async def outsiders_now(self) -> Outsiders:
        if self.writer is None:
            return await outsiders_of(self.view, self.history, self.note)
        # A stray commit that this writer has just pruned looks like one that a backend withholds.
        for _ in range(2):
            listing = await list_folder(self.roster, COMMITS, len(self.roster.usable()))
            if not (outsiders := await self.writer.retention.survey(listing)).unsure:
                break
        return outsiders

    async def forks(self) -> list[Fork]:
        """The readable commits outside the ancestry, as the backends have them now."""
        # A newer commit that lacks its packs is in doubt, and no fork until it is passed over.
        head, forks = self.chain[-1], (await self.outsiders_now()).forks
        doubted = () if self.writer else [doubt.id for doubt in self.history.doubts]
        return [
            x
            for x in forks
            if x.tip not in doubted or not await x.includes(head.epoch, head.number)
        ]

    @property
    def ancestry(self) -> Ancestry:
        if self.writer:
            return self.writer.retention.ancestry
        return Ancestry(self.view.catalog, self.history.head, self.history.commits[-1])

    @property
    def last(self) -> Commit:
        """The newest commit."""
        return self.writer.last if self.writer else self.history.commits[-1]

    @property
    def whole(self) -> tuple[Span, ...]:
        """The commits that are kept because every backend may hold them, and none later."""
        if self.writer:
            return self.writer.retention.whole
        head = self.history.commits[-1]
        return head.whole if head.owed else ()

    async def enter_snapshot(self, name: str) -> None:
        self._snapshot = await when_unblocked(self.view.snapshot, name)
        self.files = self.view.tree_of(self._snapshot)

    def start_writing(self, lease: Lease) -> Writer:
        self.writer = Writer(
            self.view, self.history, lease, self.outsiders, self.note, self.settings
        )
        self.room.writing = True
        self.scheduler = Scheduler(self.writer, self.room, self.settings.commit_interval)
        self.backpressure = Backpressure(self.writer, self.room, self.scheduler)
        return self.writer

    @property
    def shape(self) -> Shape:
        return self.writer.shape if self.writer else self.history.commits[-1].shape

    @property
    def codec(self) -> Codec:
        """What new objects are coded with."""
        # A turn on the same store may have moved `store.codecs` on to a later layout.
        coding = self.shape.codings[-1]
        return self.store.codec(coding.layout, coding.shared_key)

    @property
    def chain(self) -> list[ObjectId]:
        """The commits that a mount would read now."""
        return list(self.writer.chain if self.writer else self.history.ids)

    def touch(self) -> None:
        """Have a commit made soon, though no file has changed."""
        self.writing().touch()
        if self.scheduler:
            self.scheduler.wake_if_idle()

    def must_give_way(self) -> bool:
        return self.turn is not None and self.settings.gives_way and self.turn.must_give_way()

    def give_way(self) -> None:
        """Between the steps of long upkeep. Raises `GiveWay` if a command should let others in."""
        if self.must_give_way():
            raise GiveWay

    def writing(self) -> Writer:
        if self.writer is None:
            raise self.read_only()
        return self.writer

    def read_only(self) -> ReadOnly:
        return ReadOnly(self.why_read_only or "the volume is open for reading only")

    async def sync(self) -> None:
        if self.writer:
            await self.writer.sync()

    async def free_space(self) -> int:
        if self.room.stale:
            writing = self.backpressure
            await (writing.measure() if writing else self.room.measure(self.codec))
        return max(0, self.room.free)

    async def run(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """Do work on the trees as one step, fetching whatever it turns out to need."""
        awaited = []
        while True:
            if self.writer is None:
                await self.follow()
            files, moves = self.files, self.moves
            version = files.version
            try:
                return work(*arguments)
            except Blocked as blocked:
                if files.version != version:
                    raise AssertionError("an operation blocked after it began to write") from None
                wait = blocked.wait
            try:
                awaited.append(await wait())
            except (Unreadable, Damaged):
                if not await self.moved_since(moves):
                    raise

    async def moved_since(self, moves: int) -> bool:
        """After a failed read: whether it may just have been overtaken by gc."""
        if self.writer is None and self.moves == moves:
            self.polled = -math.inf
            await self.follow()
        return self.moves != moves

    @property
    def fresh_for(self) -> float:
        """Seconds for which a reader's view will stay as it is."""
        return self.polled + self.settings.poll_interval - trio.current_time()

    async def follow(self) -> None:
        """Move a reader to the newest commit, if it is time to look. A writer keeps its view."""
        if self.writer is None and self.fresh_for <= 0 and self._follows:
            async with self.store.following:
                if self.fresh_for <= 0:
                    with impatiently():  # the view that it has may still serve
                        await self._poll()
        if self._snapshot_gone:
            raise Stale(f"snapshot {self.settings.snapshot!r} has been deleted")

    async def _poll(self) -> None:
        started = trio.current_time()
        try:
            # The writer may prune what was listed before it is fetched; then there is a newer one.
            for _ in range(3):
                if await self._advance():
                    break
        except Error as error:
            log.warning("could not look for newer commits: %s", error)
        # Backends slower than the interval must still leave time for reading.
        self.polled = max(started, trio.current_time() - self.settings.poll_interval / 2)

    async def _advance(self) -> bool:
        known = self.history
        listing = await list_folder(self.roster, COMMITS, self.roster.quorum(self.codec.layout))
        if max(listing.objects, default=known.head) <= known.head:
            return True
        try:
            history = await find_head(self.store, listing, self.note.layouts, known)
        except Unreadable:
            return False
        if history.layouts != known.layouts:
            self.look_for_downgrade(history)
        if any(fork.tip > known.head for fork in self.outsiders.forks):
            history = await soundest_side(self.store, history, [known])
        if history.head > known.head and await self._may_adopt(history):
            await self._adopt(history)
        return not history.doubts

    async def _may_adopt(self, history: History) -> bool:
        if self.settings.accept_rollback or self.settings.accept_fork:
            return True
        view = View.beside(self.store, history)
        if await descends_from_note(view, history, self.note):
            take_note(self.store, history, self.note)
            return True
        if self._refused != history.head:
            self._refused = history.head
            log.error(
                "commit %d does not build on what this machine has seen, so the volume is shown "
                "as it was. `keylessfs status` says more.",
                history.head.number,
            )
        return False

    async def _adopt(self, history: History) -> None:
        codecs = self.store.codecs
        view = self._view(history)
        files = view.files
        if name := self.settings.snapshot:
            self.store.codecs = {**codecs, **self.store.codecs}  # until the switch, below
            try:
                found = await when_unblocked(view.snapshot, name)
                self._snapshot_gone |= not found.is_same(self._snapshot)
                self._snapshot = self._snapshot if self._snapshot_gone else found
            except NoSnapshot:
                self._snapshot_gone = True
            files = view.tree_of(self._snapshot)
        self.history, self.view, self.files = history, view, files
        self.moves += 1
        self.settings.observer.moved_on()
