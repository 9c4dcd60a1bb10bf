"""A turn as its holder sees it: whether anyone waits for it, and whether it is still its own."""

import trio

from keylessfs.store.records import ObjectId
from keylessfs.volume.lease import TURN
from keylessfs.volume.turns.notices import TICKETS, Notices, list_notices
from keylessfs.volume.turns.queue import waiting_in
from keylessfs.volume.write.writer import Writer

_FIRST_LOOK, _LAST_LOOK, _RAREST_LOOK = 0.25, 1.0, 5.0
_BYTES_A_LOOK = 700
_LEAST_WORK = 2.0


class Turn:
    def __init__(self, writer: Writer, own: set[ObjectId], *, queued: bool) -> None:
        self._writer = writer
        self._own = own
        self._first_step: float | None = None
        self.queued = queued
        """Whether it had to be waited for."""
        self.began = trio.current_time()
        self.wanted = trio.Event()
        """Set once another writer waits."""

    async def watch(self) -> None:
        store, tickets = self._writer.store, Notices(self._writer.store, TICKETS)
        while not self._writer.lease.lost:
            held = trio.current_time() - self.began
            await trio.sleep(max(min(_FIRST_LOOK + held / 8, _LAST_LOOK), self._affordable()))
            names = await list_notices(store, self._writer.layouts[-1])
            if names and set(waiting_in(tickets.among(names))) - self._own:
                break
        self.wanted.set()

    def _affordable(self) -> float:
        """The seconds between looks at which they take a hundredth of a narrow line."""
        up = self._writer.store.roster.line.up
        speed = up.speed if up.pending else 0
        return min(_RAREST_LOOK, 100 * _BYTES_A_LOOK * len(up.lanes) / speed) if speed else 0

    @property
    def overdue(self) -> bool:
        """Whether it may have been passed, as after a sleep, which only the wall clock shows."""
        silence = self._writer.store.host.now() - self._writer.lease.announced
        return silence > 0.8 * TURN * 10**9

    async def renew(self) -> None:
        writer = self._writer
        await writer.lease.keep(writer.layouts)

    def must_give_way(self) -> bool:
        """For work that can be run again, after a step that it will not have to repeat.

        It works for as long as it took to get to its first step, so it ends however often it is
        interrupted.
        """
        now = trio.current_time()
        if self._first_step is None:
            self._first_step = now
        worked = now - self._first_step
        return self.wanted.is_set() and worked > max(_LEAST_WORK, self._first_step - self.began)
