"""One direction of the line to the remote backends: its measured rate, and who may use it now.

A transfer can't be paused, and each one that runs adds to the queue in the router, behind which
every small request waits. So only as many are let in as it takes to fill the line.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import trio

from keylessfs.store.priority import Priority, Urgency

TICK = 0.1
"""Seconds between looks at the backends' counters, while a request is under way."""

_BURST = 32 << 10  # about what each running transfer keeps queued in the router
_QUEUEING = 0.06  # seconds that these bursts together may delay a small request
_MOST_STREAMS = 32
_LEAST_IN_FLIGHT = 32 << 10
_WINDOW, _FULL_WINDOW = 1.0, 256 << 10  # a rate is measured over so many seconds, or bytes
_DECAY = 0.9  # of the capacity, for each second in which the line does not reach it
_GROWN, _UNDERUSED = 1.15, 0.6
_BETWEEN_PROBES = 60.0
_LEAST_LAG, _MOST_LAG = 0.5, 5.0
_ALL_SILENT = 2.0


@dataclass(eq=False)
class Transfer:
    lane: "Lane"
    size: int
    urgency: Urgency
    started: trio.Event = field(default_factory=trio.Event)
    since: float = math.inf


class Lane:
    """One backend's part of a flow."""

    def __init__(self, counter: Callable[[], int]) -> None:
        self.counter = counter
        self.running: dict[Transfer, None] = {}
        self.remaining = 0
        """Bytes of the running transfers that have yet to move."""
        self.round_trip = 0.0
        self.behind = False
        """Whether it lately got far less than its part of what the line can carry."""
        self.well_at = -math.inf
        """When it last ended a transfer, or was seen to keep pace."""
        self._counted = counter()
        self._watched = self._due = 0.0
        self._moved = 0

    def count(self, seconds: float) -> int:
        """The bytes that have moved since the last call."""
        moved = self.counter() - self._counted
        self._counted += moved
        self.remaining = max(0, self.remaining - moved)
        if self.running:
            self._watched += seconds
            self._moved += moved
        return moved

    def judge(self, least_rate: float, seconds: float, now: float) -> None:
        """`least_rate` is what it should have got in the last `seconds`."""
        if not self.running:
            return
        self._due += least_rate * seconds
        # Connections take the line in bursts, so on a slow one a short silence means nothing.
        between_bursts = _BURST / least_rate if least_rate else _WINDOW
        if self._watched >= max(_LEAST_LAG + 4 * self.round_trip, min(between_bursts, _MOST_LAG)):
            self.behind = self._moved <= self._due
            self.well_at = self.well_at if self.behind else now
            self._watched, self._moved, self._due = 0.0, 0, 0.0

    def end(self, transfer: Transfer) -> None:
        del self.running[transfer]
        self.remaining = min(self.remaining, sum(each.size for each in self.running))
        if not self.running:
            self.behind, self._watched, self._moved, self._due = False, 0.0, 0, 0.0


class Flow:
    def __init__(self, limit: int | None = None, *, bursty: bool = False) -> None:
        """`limit` is the user's, in bytes a second.

        Counts are `bursty` if a proxy may acknowledge bytes long before it has passed them on.
        """
        self.lanes: list[Lane] = []
        self.rate = 0.0
        """In bytes a second, as last measured."""
        self.capacity = 0.0
        """The highest rate of late, or 0 before any is known."""
        self._limit = limit
        self._bursty = bursty
        self._mean = self._mean_of = self._proven = 0.0
        """The rate over about the last second of bulk, those seconds, and its highest of late."""
        self._paid_at = self._awaited_paid_at = -math.inf
        self._queue: list[Transfer] = []
        self._sampled = self._probed = -math.inf
        self._seconds, self._bytes = 0.0, 0
        self._one_more = False
        self._peak, self._width = 0.0, 0
        """The highest rate since the line was last idle, and the streams that were worth having."""

    @property
    def pending(self) -> int:
        """The bytes that are queued, or have yet to move."""
        return sum(x.size for x in self._queue) + sum(lane.remaining for lane in self.lanes)

    @property
    def partly_moved(self) -> int:
        """The bytes that have moved of the bulk transfers that are running."""
        bulk = (
            sum(x.size for x in lane.running if x.urgency.priority is Priority.BULK)
            - lane.remaining
            for lane in self.lanes
        )
        return sum(max(0, moved) for moved in bulk)

    @property
    def speed(self) -> float:
        """The bytes a second that can be expected."""
        return min(self.capacity, self._limit or math.inf)

    def outpaces(self, lane: Lane) -> bool:
        """Whether the others show that it is this backend that is slow, and not the line."""
        if not (lane.behind and lane.running):
            return False
        since = min(each.since for each in lane.running)
        if any(other.well_at > since for other in self.lanes if other is not lane):
            return True
        # A further request can't crowd a line that carries nothing.
        return not (self.rate or self._bytes) and trio.current_time() - since > _ALL_SILENT

    def holds_back(self, lane: Lane) -> bool:
        """Whether this backend is unfinished only because it shares the line."""
        if not lane.running:
            return any(each.lane is lane for each in self._queue)
        return not self.outpaces(lane) and self.rate >= self.speed / 2

    async def enter(self, transfer: Transfer) -> None:
        """Wait for the transfer's turn. Call `leave` afterwards, however this ends."""
        self._queue.append(transfer)
        transfer.urgency.on_promotion = self._admit
        self.sample()
        self._admit()
        while not transfer.started.is_set():
            now = trio.current_time()
            # What holds it back is either a running transfer, which samples, or the limit.
            due = [x for x in (self._awaited_paid_at, self._paid_at) if x > now]
            with trio.move_on_at(min(due, default=now + _WINDOW)):
                await transfer.started.wait()
            self._admit()

    def leave(self, transfer: Transfer, moved: int | None) -> None:
        """`moved` is what the transfer came to, or None if it failed."""
        if not transfer.started.is_set():
            self._queue.remove(transfer)
            return
        self.sample()
        transfer.lane.end(transfer)
        if moved is not None:
            transfer.lane.well_at = trio.current_time()
            self._charge(transfer, min(0, moved - transfer.size))
        self._admit()

    def sample(self) -> None:
        now = trio.current_time()
        # While this process was kept from running, it could not have moved anything either.
        seconds, self._sampled = min(now - self._sampled, 2 * TICK), now
        moved = sum(lane.count(seconds) for lane in self.lanes)
        if not any(lane.running for lane in self.lanes):
            if seconds > TICK:
                self._peak, self._width = 0.0, 0
            return
        self._seconds += seconds
        self._bytes += moved
        if self._seconds >= _WINDOW or (self._bytes >= _FULL_WINDOW and self._seconds >= TICK / 4):
            self._measure(now)
        streams = sum(len(lane.running) for lane in self.lanes)
        for lane in self.lanes:
            # A router is fair to connections, so a backend with few of many gets little.
            part = min(1 / len(self.lanes), len(lane.running) / streams)
            lane.judge(self.speed * part / 2, seconds, now)
        self._admit()

    def _measure(self, now: float) -> None:
        before, self.rate = self.capacity, self._bytes / self._seconds
        if self.rate and (self._queue or self.pending > _LEAST_IN_FLIGHT):
            self._proven *= _DECAY**self._seconds
        if self._bursty and self._seconds < _WINDOW:
            self._mean_of = min(self._mean_of + self._seconds, _WINDOW)
            self._mean += (self.rate - self._mean) * self._seconds / self._mean_of
            self._proven = max(self._proven, self._mean * (self._mean_of == _WINDOW))
            self.capacity = max(self._proven, self._mean)
        else:
            self.capacity = self._proven = max(self._proven, self.rate)
        self._seconds, self._bytes = 0.0, 0
        # The limit may lie at each backend and not in the line. Only a further stream shows that.
        self._one_more = not _UNDERUSED * before <= self.rate <= _GROWN * before
        if self.rate > _GROWN * self._peak:
            self._width = sum(len(lane.running) for lane in self.lanes if not lane.behind)
        self._peak = max(self._peak, self.rate)
        if self._queue and now - self._probed > _BETWEEN_PROBES:
            self._one_more, self._probed = True, now

    def _admit(self) -> None:
        while transfer := self._next():
            self._queue.remove(transfer)
            transfer.since = trio.current_time()
            transfer.lane.running[transfer] = None
            transfer.lane.remaining += transfer.size
            self._charge(transfer, transfer.size)
            transfer.started.set()

    def _next(self) -> Transfer | None:
        if not self._queue:
            return None
        now, room = trio.current_time(), self._has_room()
        for transfer in sorted(self._queue, key=lambda each: each.urgency.priority):
            lane = transfer.lane
            if transfer.urgency.priority is Priority.AWAITED:
                if self._awaited_paid_at <= now or not transfer.size:
                    return transfer
            elif self._paid_at > now:
                break
            elif room and not (lane.behind and lane.running):
                return transfer
            elif self._one_more and not lane.running:
                self._one_more = False
                return transfer
        return None

    def _has_room(self) -> bool:
        # A backend that is slow by itself must not keep the others off the line.
        lanes = [lane for lane in self.lanes if lane.running and not lane.behind]
        streams = sum(len(lane.running) for lane in lanes)
        if streams >= _MOST_STREAMS:
            return False
        # Transfers that all start together also end together, and leave nothing ready to follow.
        harmless = min(int(1 + self.capacity * _QUEUEING / _BURST), 2 * len(self.lanes))
        if streams < max(self._width, harmless):
            return True
        # The next must be on its way before these end, or the line would stand idle between.
        lead = TICK + 2 * max(lane.round_trip for lane in lanes)
        return sum(lane.remaining for lane in lanes) < max(_LEAST_IN_FLIGHT, self.capacity * lead)

    def _charge(self, transfer: Transfer, size: int) -> None:
        """What is awaited need not wait for a large share to be paid off, but counts against it."""
        if self._limit and size:
            now, seconds = trio.current_time(), size / self._limit
            self._paid_at = max(self._paid_at, now) + seconds
            if transfer.urgency.priority is Priority.AWAITED:
                self._awaited_paid_at = max(self._awaited_paid_at, now - TICK) + seconds
