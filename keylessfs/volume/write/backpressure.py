"""When changes are let in, and when they are committed without anyone asking."""

import logging
from collections.abc import Awaitable, Callable

import trio

from keylessfs.errors import Error
from keylessfs.store.errors import NoRoom
from keylessfs.volume.capacity import Capacity
from keylessfs.volume.lease.fencing import RENEWAL, Fenced
from keylessfs.volume.tree.blocked import Blocked
from keylessfs.volume.write.writer import Writer

log = logging.getLogger(__name__)

_RECORD = 256  # about what a change to the tree stores
_BETWEEN_MEASUREMENTS = 256 << 20
_JOURNAL_TO_LEAVE = 256 << 10


class Backpressure:
    def __init__(self, writer: Writer, room: Capacity, commit_interval: float) -> None:
        self._writer = writer
        self._packer = writer.packer
        self._files = writer.view.files
        self._room = room
        self._interval = commit_interval
        self._allowance = 0
        self._idle = False
        self._wake = trio.Event()
        self._prune = trio.Event()
        self.reclaim: Callable[[], Awaitable[bool]] | None = None
        """Frees what garbage there is, and says whether there was any."""
        writer.on_checkpoint = lambda: self._prune.set()

    def admit(self, size: int = 0, *, frees: bool = False) -> None:
        """Call before changing anything. A writer faster than the backends is slowed here."""
        writer = self._writer
        if failure := writer.failure or self._packer.failure:
            self.hurry()
            if not (frees and isinstance(failure, NoRoom)):
                raise failure.with_traceback(None)
        elif size and self._packer.crowded:
            raise Blocked(self._packer.make_way)
        if self._files.weight >= writer.sizes.changes:
            if self._files.weight >= 3 * writer.sizes.changes and not failure:
                raise Blocked(writer.sync)
            self.hurry()
        if not frees:
            if self._allowance < size + _RECORD:
                raise Blocked(lambda: self._find_room(size + _RECORD))
            self._allowance -= size + _RECORD
        self.wake_if_idle()

    def wake_if_idle(self) -> None:
        if self._idle:
            self.hurry()

    def hurry(self) -> None:
        self._wake.set()

    async def measure(self) -> None:
        pending = self._packer.held + self._files.weight // 4
        await self._room.measure(self._packer.codec, pending)
        # Padding and the journal take room too, so the figure is used up by halves.
        self._allowance = min(self._room.free // 2, _BETWEEN_MEASUREMENTS)

    async def _find_room(self, size: int) -> None:
        await self.measure()
        if self._room.free < size and self.reclaim and await self.reclaim():
            await self.measure()
        if self._room.free < size:
            raise NoRoom("the backends are full. Delete files or snapshots, or make room on them.")
        self._allowance = max(self._allowance, size)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_committing)
            nursery.start_soon(self._keep_pruning)
            nursery.start_soon(self._keep_lease)

    async def _pause(self, seconds: float) -> None:
        self._wake = trio.Event()
        with trio.move_on_after(seconds):
            await self._wake.wait()

    async def _keep_committing(self) -> None:
        writer = self._writer
        while not writer.lease.lost:
            self._idle = not writer.dirty
            if self._idle:
                await self._pause(60)
                self._idle = False
                # Half the interval is left for the commit itself.
                await self._pause(self._interval / 2)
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
            if writer.dirty and (writer.failure or self._files.weight < writer.sizes.changes):
                await self._pause(max(0, started + self._interval / 2 - trio.current_time()))

    async def _keep_pruning(self) -> None:
        while True:
            await self._prune.wait()
            self._prune = trio.Event()
            await self._writer.prune()

    async def _keep_lease(self) -> None:
        writer = self._writer
        while not writer.lease.lost:
            await trio.sleep(RENEWAL)
            try:
                await writer.lease.check(writer.layouts)
                await writer.lease.renew(writer.layouts)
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
