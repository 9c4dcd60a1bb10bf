"""What a writer does unasked: commit, prune, renew its lease, and leave in good order."""

import logging
import math

import trio

from keylessfs.errors import Error
from keylessfs.volume.capacity import Capacity
from keylessfs.volume.errors import Fenced
from keylessfs.volume.write.writer import Writer

log = logging.getLogger(__name__)

_JOURNAL_TO_LEAVE = 256 << 10
_QUIET = 1 / 20
"""The part of the commit interval without a change that counts as a pause."""
_EARLY_COMMITS = 8


class Scheduler:
    def __init__(self, writer: Writer, room: Capacity, commit_interval: float) -> None:
        self._writer = writer
        self._files = writer.view.files
        self._room = room
        self._interval = commit_interval
        self._idle = False
        self._wake = trio.Event()
        self._early_from = -math.inf
        """When the allowance of early commits was, or would have been, empty."""

    def wake_if_idle(self) -> None:
        if self._idle:
            self.hurry()

    def hurry(self) -> None:
        self._wake.set()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_committing)
            nursery.start_soon(self._keep_pruning)
            nursery.start_soon(self._keep_lease)

    async def _pause(self, seconds: float) -> None:
        self._wake = trio.Event()
        with trio.move_on_after(seconds):
            await self._wake.wait()

    async def _gather_changes(self, seconds: float) -> None:
        """Wait that long, or only until the changes pause, since the user may then pull a plug.

        Such early commits come one to each half interval in the long run, and a few at once.
        """
        self._wake, spacing = trio.Event(), self._interval / 2
        with trio.move_on_after(seconds):
            while not self._wake.is_set():
                version = self._files.version
                with trio.move_on_after(_QUIET * self._interval):
                    await self._wake.wait()
                now = trio.current_time()
                self._early_from = max(self._early_from, now - _EARLY_COMMITS * spacing)
                # A program that waits for packs to be stored has not paused.
                paused = version == self._files.version and not self._writer.packer.sealed
                if paused and not self._wake.is_set() and self._early_from + spacing <= now:
                    self._early_from += spacing
                    return

    async def _keep_committing(self) -> None:
        writer = self._writer
        while not writer.lease.lost:
            self._idle = not writer.dirty
            if self._idle:
                await self._pause(60)
                self._idle = False
                # Half the interval is left for the commit itself.
                await self._gather_changes(self._interval / 2)
            started = trio.current_time()
            reported = str(writer.failure)
            try:
                await writer.sync()
            except Error as error:
                if str(error) != reported:
                    log.error("changes are held in memory, since they can't be stored: %s", error)
                await trio.sleep(0.5)
            writer.take_note()
            self._room.expire()
            await self._room.keep_reserves()
            if writer.dirty and (writer.failure or self._files.weight < writer.sizes.changes):
                wait = self._pause if writer.failure else self._gather_changes
                await wait(max(0, started + self._interval / 2 - trio.current_time()))

    async def _keep_pruning(self) -> None:
        while True:
            await self._writer.checkpointed.wait()
            self._writer.checkpointed = trio.Event()
            await self._writer.prune()

    async def _keep_lease(self) -> None:
        writer = self._writer
        while not writer.lease.lost:
            await trio.sleep(writer.lease.renewal)
            try:
                if writer.lease.turn and writer.failure:
                    # One who can't commit must not hold up the others.
                    await writer.lease.check(writer.layouts)
                else:
                    await writer.lease.keep(writer.layouts)
            except Fenced as error:
                writer.failure = error
                log.error("%s", error)
            except Error as error:
                log.warning("the lease could not be renewed: %s", error)

    @property
    def finished(self) -> bool:
        """Whether `finish` would make no further commit."""
        return not (self._unfolded or self._debts_unrecorded)

    @property
    def _unfolded(self) -> bool:
        writer = self._writer
        wrote = writer.chain[-1].epoch == writer.lease.epoch
        return writer.dirty or (wrote and len(writer.chain) > 1)

    @property
    def _debts_unrecorded(self) -> bool:
        return self._writer.debts.recorded().keys() != self._writer.last.owed.keys()

    async def leave_checkpoint(self) -> None:
        """Commit all, and leave a volume that opens from one commit."""
        journal = self._writer.chain_bytes
        if self._unfolded:
            await self._last_checkpoint()
        if journal > _JOURNAL_TO_LEAVE or self._debts_unrecorded:
            await self._last_checkpoint()

    async def finish(self) -> None:
        """Commit all, and hand the lease back."""
        writer = self._writer
        await self.leave_checkpoint()
        writer.take_note()
        try:
            await writer.prune()
            await writer.lease.renew(writer.layouts, released=True)
            await self._room.keep_reserves()
        except Error as error:
            log.warning("all is stored, but the lease could not be handed back: %s", error)

    async def _last_checkpoint(self) -> None:
        needed = self._writer.unsaved
        try:
            await self._writer.checkpoint()
        except Error as error:
            if needed:
                raise
            log.warning("all is stored, but the journal could not be folded in: %s", error)
