"""Take a turn whenever something must be changed, and hand it back when another writer asks.

Each turn opens the volume for writing anew, as a mount would, so that it starts from the newest
commit and nothing that an earlier turn believed outlives it. Between turns a reader serves.
"""

import dataclasses
import logging
import math
from collections.abc import AsyncIterator, Hashable, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from enum import IntEnum
from functools import partial

import trio

from keylessfs.errors import Error
from keylessfs.fs.filesystem import Filesystem
from keylessfs.store.errors import Unavailable
from keylessfs.store.objects import Store
from keylessfs.store.records import Layout, ObjectId
from keylessfs.tasks import tasks
from keylessfs.turns.usage import Usage
from keylessfs.volume.block_cache import BlockCache
from keylessfs.volume.errors import Fenced, ReadOnly
from keylessfs.volume.opening import anchored_layout, open_reader
from keylessfs.volume.settings import Settings
from keylessfs.volume.volume import Wait

log = logging.getLogger(__name__)

_QUANTUM = 1.0
"""A busy writer keeps a turn that others wait for this long, to make up for taking it."""
_PAUSE = 0.05
"""After this long without a change it is no longer busy."""
_TICK = 0.02
_RETRY = 1.0


class Phase(IntEnum):
    OPENING = 0
    OPEN = 1
    ENDING = 2
    """Only what has been begun may be finished."""
    STORING = 3
    STORED = 4


class Held:
    """One turn."""

    def __init__(self, filesystem: Filesystem, serial: int) -> None:
        assert filesystem.volume.turn
        self.filesystem = filesystem
        self.volume = filesystem.volume
        self.turn = filesystem.volume.turn
        self.serial = serial
        self.phase = Phase.OPENING
        self.reads, self.changes = Usage(filesystem), Usage(filesystem)
        self.done = False
        """Whether its user has no more to change."""
        self.holds: dict[Hashable, float] = {}
        """Each keeps the turn from ending until its time, or until it is removed."""


class TurnTaker:
    """Subclasses say how a turn is opened, and what becomes of one that is lost."""

    linger = math.inf
    """For how long an idle turn is kept if nobody waits."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self.store = store
        self.settings = dataclasses.replace(settings, write=True, turns=True)
        self.held: Held | None = None
        self.blocks: BlockCache | None = None
        self.serial = 0
        """Counts the turns."""
        self._layout = anchored_layout(store.roster)
        self._reader: Usage | None = None
        self._opening_reader = trio.Lock()
        self._outdated: list[Usage] = []
        self._floor: ObjectId | None = None
        self._waiting = 0
        self._failures = 0
        self._failure: Error | None = None
        self._closing = False
        self._news = trio.Event()
        self._closed = trio.Event()

    # What a subclass supplies.

    def open_turn(self) -> AbstractAsyncContextManager[Filesystem]:
        raise NotImplementedError

    async def begin(self, held: Held) -> None:
        """Before the first change."""

    async def end(self, held: Held) -> None:
        """After the last change, and before it is committed. May be called again."""

    def lose(self, held: Held) -> None:
        """Another writer has taken the turn over."""

    def has_work(self, held: Held) -> bool:
        """Whether the turn is worth keeping while nobody waits, though nothing is changed."""
        return False

    def new_reader(self, filesystem: Filesystem) -> None:
        """Before its first use."""

    # Using the volume.

    @property
    def layout(self) -> Layout:
        """While no backend shows an anchor, the last that they named."""
        with suppress(Unavailable):
            self._layout = anchored_layout(self.store.roster)
        return self._layout

    async def reading(self) -> Usage:
        """A state that has all that this process has changed."""
        if self.held:
            return self.held.reads
        reader = self._reader or await self._open_reader()
        volume = reader.filesystem.volume
        while not self.held and (floor := self._floor) and volume.chain[-1] < floor:
            with reader:
                await volume.follow_now()
            if not self.held and volume.chain[-1] < floor:
                raise Unavailable("the backends do not show the newest commit. Reconnect them.")
        return self.held.reads if self.held else reader

    async def _open_reader(self) -> Usage:
        async with self._opening_reader:
            if self._reader is None:
                volume = await open_reader(self.store, self.settings, self.blocks)
                self.blocks, self._reader = volume.blocks, Usage(Filesystem(volume))
                self.new_reader(self._reader.filesystem)
        return self._reader

    def changing_now(self, *, finishing: bool = False) -> Usage | None:
        """As `changing`, if that would not have to wait."""
        held = self.held
        if held and (held.phase is Phase.OPEN or (finishing and held.phase is Phase.ENDING)):
            return None if held.volume.taken_over or held.turn.overdue else held.changes
        return None

    async def changing(self, *, finishing: bool = False) -> Usage:
        """The newest state, which no other machine changes while it is in use."""
        if usage := self.changing_now(finishing=finishing):
            return usage
        failures = self._failures
        self._waiting += 1
        self._tell()
        try:
            while not (usage := self.changing_now(finishing=finishing)):
                if self._failure and (self._failures > failures or self._closed.is_set()):
                    raise self._failure.with_traceback(None)
                held = self.held
                if held and held.phase is Phase.OPEN and not held.volume.taken_over:
                    await self._renew(held)
                else:
                    await self._news.wait()
            return usage
        finally:
            self._waiting -= 1

    async def _renew(self, held: Held) -> None:
        with held.changes:
            try:
                await held.turn.renew()
            except Fenced:
                self._tell()

    async def sync(self) -> None:
        """Returns once every change so far is stored, or its turn is known to be lost."""
        while (held := self.held) and Phase.OPENING < held.phase < Phase.STORED:
            if held.phase is Phase.STORING or held.volume.taken_over:
                await self._news.wait()
                continue
            with held.changes:
                try:
                    return await held.filesystem.sync()
                except Fenced:
                    self._tell()
        return None

    def warn_of(self, behind: Iterable[int], wait: Wait) -> None:
        names = ", ".join(map(self.store.roster.label, sorted(behind)))
        wait.warn([f"{names} may be behind. Run `keylessfs fsck --repair`."])

    def _tell(self) -> None:
        self._news.set()
        self._news = trio.Event()

    # Taking turns.

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with tasks() as nursery:
            nursery.start_soon(self._run)
            yield

    async def close(self) -> None:
        """Hand the turn back. Raises if its changes can't be stored."""
        self._closing, self._failure = True, None
        self._tell()
        await self._closed.wait()
        failure, self._failure = self._failure, Error("the volume is closed")
        self._tell()
        if failure:
            raise failure

    async def _run(self) -> None:
        while not self._closing:
            if not self._waiting:
                await self._news.wait()
                continue
            try:
                await self._take_turn()
            except Error as error:
                if not (isinstance(error, ReadOnly | Unavailable) and await self._line_returns()):
                    self._failures, self._failure = self._failures + 1, error
            self._tell()
            await trio.sleep(_TICK / 10)  # for those who waited to see that it failed
        self._closed.set()

    async def _line_returns(self) -> bool:
        roster = self.store.roster
        retries = roster.patience.retries("writing", partial(roster.quorate, [self.layout]))
        return bool(self._waiting) and not self._closing and await retries.wait({})

    async def _take_turn(self) -> None:
        held = None
        try:
            with trio.CancelScope() as abandoned:
                async with self.open_turn() as filesystem:
                    filesystem.volume.require_writable()
                    self.serial += 1
                    self.blocks = filesystem.volume.blocks
                    self.held = held = Held(filesystem, self.serial)
                    try:
                        await self._use(held)
                    except Error:
                        if not held.volume.taken_over:
                            raise
                        held.phase = Phase.STORING
                        await held.changes.drained()
                        self.lose(held)
                        abandoned.cancel()  # there is nothing to commit or to hand back
                        await trio.lowlevel.checkpoint()
        except Error as error:
            if not (held and held.phase is Phase.STORED):
                raise
            log.warning("all is stored, but the turn could not be handed back: %s", error)
        finally:
            if held:
                self.held, self._floor = None, held.volume.chain[-1]
                self._outdated.append(held.reads)

    async def _use(self, held: Held) -> None:
        # An answer from an older state must not arrive after a change that was made on this one.
        for usage in [*self._outdated, *filter(None, [self._reader])]:
            await usage.drained()
        self._outdated.clear()
        await self.begin(held)
        while True:
            held.phase = Phase.OPEN
            self._tell()
            await self._until_due(held)
            held.phase = Phase.ENDING
            while max(held.holds.values(), default=0) > trio.current_time():
                await trio.sleep(_TICK / 4)
            held.phase = Phase.STORING
            await held.changes.drained()
            try:
                await self.end(held)
                await held.filesystem.sync()
                if held.volume.taken_over:
                    raise Fenced(turn=True)
                break
            except Error:
                if held.volume.taken_over or self._closing:
                    raise
            # What was accepted stays in memory, and the lease is left to run out.
            held.phase = Phase.OPEN
            self._tell()
            await trio.sleep(_RETRY)
        held.phase = Phase.STORED
        self._tell()

    async def _until_due(self, held: Held) -> None:
        opened = trio.current_time()
        while True:
            await trio.sleep(_TICK / 10)
            if self._closing or held.volume.taken_over:
                return
            now = trio.current_time()
            idle = min(held.changes.idle_for, now - opened)
            if held.turn.wanted.is_set():
                if held.done or idle > _PAUSE or now - opened > _QUANTUM:
                    return
                await trio.sleep(_TICK)
            elif idle >= self.linger and not self.has_work(held):
                return
            else:
                await self._until_news(held, self.linger - idle if idle < self.linger else _RETRY)

    async def _until_news(self, held: Held, seconds: float) -> None:
        async def wake_on(event: trio.Event) -> None:
            await event.wait()
            nursery.cancel_scope.cancel()

        with trio.move_on_after(seconds):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(wake_on, self._news)
                nursery.start_soon(wake_on, held.turn.wanted)
