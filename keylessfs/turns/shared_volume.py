"""The volume of a shared mount: turns, claims on open files, upkeep, and rescue."""

import dataclasses
import errno
import logging
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import trio

from keylessfs.errors import Error
from keylessfs.fs.filesystem import Filesystem, run_filesystem
from keylessfs.fs.pins import Pins
from keylessfs.fs.records import refusal
from keylessfs.store.errors import Unavailable
from keylessfs.store.objects import Store
from keylessfs.tasks import tasks
from keylessfs.turns.open_files import OpenFiles
from keylessfs.turns.rescue import rescue
from keylessfs.turns.taker import Held, TurnTaker
from keylessfs.upkeep.catchup import open_and_catch_up
from keylessfs.upkeep.gc.collector import Collector
from keylessfs.upkeep.inbox.intake import take_in_at_mount
from keylessfs.volume.opening import attach
from keylessfs.volume.settings import Settings
from keylessfs.volume.volume import Volume, Wait

log = logging.getLogger(__name__)

Chore = Callable[[Volume], Awaitable[None]]
"""Runs beside each turn, and is cancelled at its end."""

KERNEL_CACHE = 0.1
"""For how long the kernel may keep what it is told in a turn. Between turns it keeps nothing."""
_BETWEEN_COLLECTIONS = 600.0
_FIRST_RETRY, _LAST_RETRY = 5.0, 300.0
_IN_PART = (
    "only part of a lost turn could be copied to /lost+found, and a backend that was away may hold "
    "the rest. Reconnect every backend."
)


class SharedVolume(TurnTaker):
    linger = 3.0

    def __init__(self, store: Store, settings: Settings, chore: Chore | None = None) -> None:
        super().__init__(store, dataclasses.replace(settings, steal=False, accept_rollback=False))
        self.files = OpenFiles(self)
        self.pins = Pins()
        self.losses = 0
        """Counts the turns that were lost with changes."""
        self._reported = 0
        self._chore = chore
        self._lost: list[Filesystem] = []
        self._copied_in_part: set[Filesystem] = set()
        self._loss = trio.Event()
        self._ended = self._collected = -math.inf

    @property
    def unsaved_since(self) -> int | None:
        states = [*self._lost, *([self.held.filesystem] if self.held else [])]
        return min(filter(None, (each.volume.unsaved_since for each in states)), default=None)

    @property
    def awaits_rescue(self) -> bool:
        return bool(self._lost)

    async def fsync(self, losses: int) -> None:
        """For a handle that was opened after that many losses.

        As on a local disk, the first fsync after a loss reports it, whichever handle it is on.
        """
        await self.sync()
        if min(losses, self._reported) < self.losses:
            self._reported = self.losses
            raise refusal(errno.EIO)

    async def store_all(self) -> None:
        await self.sync()
        if self._lost:
            with await self.changing() as filesystem:
                await self._rescue(filesystem)

    async def catch_up(self, wait: Wait) -> list[str]:
        """Commit, wait for every backend, and give the warnings."""
        with await self.reading() as filesystem:
            if not (self.held or filesystem.volume.owed):
                return []
        with await self.changing() as filesystem:
            return await filesystem.volume.maintenance.catch_up(wait)

    # A turn.

    def new_reader(self, filesystem: Filesystem) -> None:
        filesystem.inodes.pins = self.pins

    @asynccontextmanager
    async def open_turn(self) -> AsyncIterator[Filesystem]:
        # The reader may have taken note of the lost turn's last commit.
        settings = dataclasses.replace(self.settings, accept_fork=bool(self._lost))
        async with (
            attach(self.store, settings, self.blocks) as volume,
            run_filesystem(volume, self.pins) as filesystem,
        ):
            volume.require_writable()
            collector = Collector(filesystem)
            with volume.reclaiming(collector.reclaim):
                async with tasks() as nursery:
                    nursery.start_soon(self._tend, volume, collector)
                    try:
                        yield filesystem
                    finally:
                        self._ended = trio.current_time()

    async def _tend(self, volume: Volume, collector: Collector) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(volume.maintenance.keep_healing)
            if self._chore:
                nursery.start_soon(self._chore, volume)
            # Each turn's collector knows nothing of what the last one tried in vain.
            await trio.sleep_until(self._collected + _BETWEEN_COLLECTIONS)
            try:
                await collector.run()
            finally:
                if collector.has_run:
                    self._collected = trio.current_time()

    async def begin(self, held: Held) -> None:
        if held.volume.chain[-1] != self._floor or self._lost:
            await trio.sleep_until(self._ended + 1.2 * KERNEL_CACHE)
            self.settings.observer.moved_on()
        if held.volume.is_unsettled:
            await held.filesystem.sync()  # lest a late commit of the last writer pass for the head
        try:
            await self._rescue(held.filesystem)
        except Error as error:
            if held.volume.taken_over:
                raise
            log.error("the changes of a lost turn are still only in memory: %s", error)

    async def _rescue(self, head: Filesystem) -> None:
        for lost in list(self._lost):
            all_answer = head.volume.roster.roll_call()
            if lost not in self._lost or (lost in self._copied_in_part and not all_answer()):
                continue
            if await rescue(lost, head):
                self._lost = [each for each in self._lost if each is not lost]
                self._copied_in_part.discard(lost)
            else:
                self._copied_in_part.add(lost)
        if self._copied_in_part.intersection(self._lost):
            raise Unavailable(_IN_PART)

    def has_work(self, held: Held) -> bool:
        return held.volume.maintenance.is_busy

    async def end(self, held: Held) -> None:
        await self.files.record(held)

    def lose(self, held: Held) -> None:
        unsaved = held.volume.unsaved_since is not None
        self.losses += unsaved
        self.files.turn_lost(with_changes=unsaved)
        self._lost.append(held.filesystem)
        self._loss.set()
        if unsaved:
            log.error(
                "this machine was silent for so long that another took its turn. The changes that "
                "it had not stored go to /lost+found."
            )

    async def keep_rescuing(self) -> None:
        pause = _FIRST_RETRY
        while True:
            await self._loss.wait()
            self._loss = trio.Event()
            while self._lost:
                try:
                    await self.store_all()
                except Error as error:
                    log.error("the changes of a lost turn are still only in memory: %s", error)
                    await trio.sleep(pause)
                    pause = min(2 * pause, _LAST_RETRY)


@asynccontextmanager
async def open_shared(
    store: Store, settings: Settings, wait: Wait, chore: Chore | None = None
) -> AsyncIterator[SharedVolume]:
    """Leaving the block commits, and waits for the backends that are behind."""
    settings = dataclasses.replace(settings, write=True, turns=True)
    # A first turn shows at once whatever would refuse every later one.
    async with attach(store, settings) as volume, run_filesystem(volume) as filesystem:
        if volume.writable:
            await take_in_at_mount(filesystem)
        else:
            log.warning("nothing can be changed for now: %s", volume.why_read_only)
    shared = SharedVolume(store, settings, chore)
    async with shared.running():
        async with tasks() as nursery:
            nursery.start_soon(shared.files.run)
            nursery.start_soon(shared.keep_rescuing)
            yield shared
        await shared.files.close()
        await shared.close()
    if shared.unsaved_since is not None:
        raise Error("another machine took this one's turn, and no other turn came since.")
    if shared.serial:
        await _catch_up(shared, wait)


async def _catch_up(shared: SharedVolume, wait: Wait) -> None:
    """A turn is handed back at the write quorum, so only now are all backends waited for."""
    try:
        with await shared.reading() as filesystem:
            owed = filesystem.volume.owed
        if owed and wait.wanted:
            async with open_and_catch_up(shared.store, shared.settings, wait) as filesystem:
                filesystem.volume.require_writable()
        elif owed:
            shared.warn_of(owed, wait)
    except Error as error:
        wait.warn([f"all is stored, but some backends may be behind: {error}"])
