"""Wait for a turn, first come first served.

A ticket's epoch is its place in the queue, which is one more than any that its owner saw.
"""

import logging
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

import trio

from keylessfs.store.objects import Store
from keylessfs.store.parcels import Listing
from keylessfs.store.records import Kind, Layout, ObjectId
from keylessfs.volume.errors import Busy, NoTurn, Taken
from keylessfs.volume.holder import Holder
from keylessfs.volume.lease import TURN, is_released, read_holder
from keylessfs.volume.settings import Settings
from keylessfs.volume.turns.notices import TICKETS, Names, Notices, Stillness, list_notices

T = TypeVar("T")
log = logging.getLogger(__name__)

_FIRST_LOOK, _LAST_LOOK = 0.05, 0.5
_NO_SHOW = 5.0
"""For how long a free turn is kept for those ahead in the queue."""
_LEAST_PATIENCE = 2.0 * TURN
"""With less, the turn of a dead machine would never be seen to lapse."""
_WORTH_TELLING = 10.0
_TIDYING = 2.0


def waiting_in(tickets: Listing) -> list[ObjectId]:
    """In order. What a few backends failed to delete is no ticket."""
    return sorted(x for x, held in tickets.objects.items() if 2 * len(held) > len(tickets.answered))


async def describe_queue(store: Store, layout: Layout) -> tuple[Holder | None, list[Holder]]:
    """Who has the lease, and who waits for it."""
    names, tickets = await list_notices(store, layout) or {}, Notices(store, TICKETS)
    leases, listed = Listing.of(store.secret, names), tickets.among(names)
    held = leases.objects and not is_released(max(leases.objects))
    waiting = [await tickets.read(ticket, listed) for ticket in waiting_in(listed)]
    return await read_holder(store, leases) if held else None, list(filter(None, waiting))


class Queue:
    """One wait for one turn."""

    def __init__(self, store: Store, settings: Settings, layout: Layout) -> None:
        self._store = store
        self._settings = settings
        self._layout = layout
        self._tickets = Notices(store, TICKETS)
        self.ticket: ObjectId | None = None
        self._posted = Listing()
        self._passed: set[ObjectId] = set()
        self._lease_unchanged, self._nobody_came = Stillness(), Stillness()
        self._holder: tuple[int, Holder] | None = None

    async def take(self, attempt: Callable[[ObjectId | None], Awaitable[T]]) -> T:
        """`attempt` takes the lease or raises `Busy`. It is given a lease that it may pass."""
        began, pause, told = trio.current_time(), _FIRST_LOOK, False
        patience = max(self._settings.patience, _LEAST_PATIENCE)
        while True:
            names = await list_notices(self._store, self._layout)
            ready, lapsed = (True, None) if names is None else await self._is_due(names)
            if ready:
                try:
                    return await attempt(lapsed)
                except Busy as busy:
                    if busy.holder and not busy.holder.turn:
                        raise
            if self._settings.only_if_free:
                raise Taken
            if names is None:
                self._lease_unchanged.reset()
                await self._require_quorum()
            else:
                await self._join(names)
            waited, holder = trio.current_time() - began, self._holder and self._holder[1]
            if waited > patience or self._store.roster.patience.ended:
                raise NoTurn(holder, waited)
            if waited > _WORTH_TELLING and holder and not told:
                log.info("waiting for a turn, which %s has", holder)
                told = True
            await trio.sleep(pause * (1 + self._store.host.random(1)[0] / 1024))
            pause = min(1.2 * pause, _LAST_LOOK if self._is_behind(names) else 2 * _FIRST_LOOK)
            pause = _LAST_LOOK if waited > _WORTH_TELLING else pause

    async def _require_quorum(self) -> None:
        """Without one no turn can come, and it is not another writer who is to blame."""
        roster, layout = self._store.roster, self._layout
        retries = roster.patience.retries("writing", partial(roster.quorate, [layout]))
        if not (await list_notices(self._store, layout) or await retries.wait({})):
            raise roster.shortfall(layout, roster.usable(), {})

    async def leave(self) -> None:
        posted, self._posted = self._posted, Listing()
        if posted.objects:
            with trio.move_on_after(_TIDYING, shield=True):
                await self._tickets.remove(posted)

    def _ahead(self, tickets: Listing) -> list[ObjectId]:
        others = (x for x in waiting_in(tickets) if x not in self._passed)
        return [x for x in others if self.ticket is None or x < self.ticket]

    def _is_behind(self, names: Names | None) -> bool:
        return names is None or len(self._ahead(self._tickets.among(names))) > 1

    async def _is_due(self, names: Names) -> tuple[bool, ObjectId | None]:
        leases, lapsed = Listing.of(self._store.secret, names), None
        newest = max(leases.objects, default=None)
        unchanged = self._lease_unchanged.observe(newest)
        if newest and not is_released(newest):
            holder = await self._holder_of(leases)
            if holder and not holder.turn:
                return True, None  # the attempt says who has it, unless that one is gone
            process = self._settings.process
            if not (unchanged > TURN or (holder and process.outlived(holder))):
                self._nobody_came.reset()
                return False, None
            lapsed = newest
        tickets = self._tickets.among(names)
        if ahead := self._ahead(tickets):
            slowest = max(conn.latency for conn in names)
            if self._nobody_came.observe(newest) < _NO_SHOW + 10 * slowest:
                return False, None
            self._passed.update(ahead)
            # Those who are alive come back, and get their time anew. Else all would go on trying
            # at once, and each withdraw for the others.
            self._nobody_came.reset()
            await self._tickets.remove(Listing([], {x: tickets.objects[x] for x in ahead}))
        return True, lapsed

    async def _holder_of(self, leases: Listing) -> Holder | None:
        epoch = max(leases.objects).epoch
        if self._holder is None or self._holder[0] != epoch:
            holder = await read_holder(self._store, leases)
            self._holder = (epoch, holder) if holder else None
        return self._holder and self._holder[1]

    async def _join(self, names: Names) -> None:
        """One whose ticket was taken for a dead machine's keeps its place."""
        tickets = self._tickets.among(names)
        if self.ticket in waiting_in(tickets):
            return
        last = max((each.epoch for each in tickets.objects), default=0)
        self.ticket = self._store.new_id(
            Kind.LEASE, self.ticket.epoch if self.ticket else last + 1, 0
        )
        self._passed.update(self._posted.objects)
        posted = await self._tickets.post(
            self.ticket, self._settings.process.describe(), self._layout
        )
        self._posted.objects |= posted.objects

    @property
    def own(self) -> set[ObjectId]:
        """The tickets that stand for nobody else who waits."""
        return self._passed | ({self.ticket} if self.ticket else set())
