"""Let changes in only as fast as the backends take them, and only while they have room."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

from keylessfs.store.errors import NoRoom
from keylessfs.volume.capacity import Capacity
from keylessfs.volume.tree.blocked import Blocked
from keylessfs.volume.write.scheduler import Scheduler
from keylessfs.volume.write.writer import Writer

Reclaim = Callable[[], Awaitable[bool]]
"""Frees what garbage there is, and says whether there was any."""

_RECORD = 256  # about what a change to the tree stores
_BETWEEN_MEASUREMENTS = 256 << 20


class Backpressure:
    def __init__(self, writer: Writer, room: Capacity, scheduler: Scheduler) -> None:
        self._writer = writer
        self._packer = writer.packer
        self._files = writer.view.files
        self._room = room
        self._scheduler = scheduler
        self._allowance = self._draws = 0
        self._reclaim: Reclaim | None = None

    @contextmanager
    def reclaiming(self, reclaim: Reclaim) -> Iterator[None]:
        """Within the block, a write that finds no room first has `reclaim` make some."""
        self._reclaim = reclaim
        try:
            yield
        finally:
            self._reclaim = None

    def admit(self, size: int = 0, *, frees: bool = False) -> None:
        """Call before changing anything. A writer faster than the backends is slowed here."""
        writer = self._writer
        if failure := writer.failure or self._packer.failure:
            self._scheduler.hurry()
            if not (frees and isinstance(failure, NoRoom)):
                raise failure.with_traceback(None)
        elif size and self._packer.crowded:
            raise Blocked(self._packer.make_way)
        if self._files.weight >= writer.sizes.changes:
            if self._files.weight >= 3 * writer.sizes.changes and not failure:
                raise Blocked(writer.sync)
            self._scheduler.hurry()
        if not frees:
            # A reserve is for deleting: once a put has needed it, the last measurement is void.
            if self._allowance < size + _RECORD or self._draws != self._room.draws:
                raise Blocked(lambda: self._find_room(size + _RECORD))
            self._allowance -= size + _RECORD
        self._scheduler.wake_if_idle()

    async def measure(self, *, patient: bool = False) -> None:
        self._draws = self._room.draws
        pending = self._packer.held + self._writer.buffer.held + self._files.weight // 4
        await self._room.measure(self._packer.codec, pending, patient=patient)
        # Padding and the journal take room too, so the figure is used up by halves.
        self._allowance = min(self._room.free // 2, _BETWEEN_MEASUREMENTS)

    async def _find_room(self, size: int) -> None:
        await self.measure(patient=True)
        if self._room.free < size and self._reclaim and await self._reclaim():
            await self.measure(patient=True)
        if self._room.free < size:
            raise NoRoom("the backends are full. Delete files or snapshots, or make room on them.")
        self._allowance = max(self._allowance, size)
