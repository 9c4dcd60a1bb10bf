"""The line that the remote backends share, and deadlines that measure only lack of progress."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from keylessfs.backends.base import Traffic, Unreachable
from keylessfs.backends.throttle import Throttle
from keylessfs.store.flow import TICK, Flow, Lane, Transfer
from keylessfs.store.priority import Urgency
from keylessfs.tasks import tasks

T = TypeVar("T")

_TRICKLE = 1 << 10  # bytes a second; a backend that moves less has as good as stopped
_UNSIZED = 256 << 10  # what is allowed for, of a request whose size is not known
_MOST_EXTRA_TIMEOUTS = 4


class Stall(Unreachable):
    """A request made no progress worth the name for the backend's whole timeout."""


class Line:
    """Taken to be one, since that is the usual case. Measuring finds out if it is wider."""

    def __init__(self, upload_limit: int | None = None, download_limit: int | None = None) -> None:
        self.up, self.down = Flow(upload_limit, bursty=True), Flow(download_limit)
        self.throttle = Throttle(upload_limit) if upload_limit else None
        """The flow only spaces the shares out, and each would still fill the line for a while."""


class Route:
    """One remote backend's way over a line."""

    def __init__(self, line: Line, traffic: Traffic) -> None:
        self.hurried = False
        """Whether the user has given up waiting, so that a backend gets no benefit of a doubt."""
        self._line = line
        self._traffic = traffic
        traffic.throttle = line.throttle
        self._up, self._down = Lane(lambda: traffic.sent), Lane(lambda: traffic.received)
        line.up.lanes.append(self._up)
        line.down.lanes.append(self._down)

    def close(self) -> None:
        self._line.up.lanes.remove(self._up)
        self._line.down.lanes.remove(self._down)

    def set_round_trip(self, seconds: float) -> None:
        self._up.round_trip = self._down.round_trip = seconds

    @property
    def slow_to_give(self) -> bool:
        return self._line.down.outpaces(self._down)

    @property
    def waits_to_send(self) -> bool:
        return self._line.up.holds_back(self._up)

    async def carry(
        self,
        request: Callable[[], Awaitable[T]],
        size: int,
        urgency: Urgency,
        timeout: Callable[[], float],
        *,
        upload: bool,
    ) -> T:
        """Make a request when its turn has come, and raise `Stall` if it then stops moving."""
        flow, lane = (self._line.up, self._up) if upload else (self._line.down, self._down)
        transfer, moved = Transfer(lane, size, urgency), None
        try:
            await flow.enter(transfer)
            async with tasks() as nursery:
                nursery.start_soon(self._watch, flow, transfer, timeout)
                result = await request()
            moved = len(result) if isinstance(result, bytes | bytearray | memoryview) else size
            return result
        finally:
            flow.leave(transfer, moved)

    async def _watch(self, flow: Flow, transfer: Transfer, timeout: Callable[[], float]) -> None:
        """Only bytes in the request's own direction count: listings don't vouch for a put."""
        lane = transfer.lane
        mark = seen = lane.counter()
        age = still = moving = 0.0
        most = transfer.size or _UNSIZED
        while True:
            before = trio.current_time()
            await trio.sleep(min(TICK, timeout() / 4))
            flow.sample()
            if self._traffic.prompts:
                continue
            # Time that this process spent stopped, or starved, is not the backend's fault.
            seconds = min(trio.current_time() - before, 1.0)
            age, still = age + seconds, still + seconds
            most = max(most, sum(each.size for each in lane.running))
            moved = lane.counter() - mark
            # The last few bytes of a request start the wait for its reply afresh.
            last = moved and mark + moved > seen and transfer.size and not lane.remaining
            seen = mark + moved
            if moved >= _TRICKLE * still or last:
                mark, still, moving = seen, 0.0, age
            # A proxy may have taken a body faster than it passes it on.
            buffered = flow is self._line.up and transfer.size and not self.hurried
            extra = min(moving, _MOST_EXTRA_TIMEOUTS * timeout()) if buffered else 0
            if still >= timeout() + extra - TICK / 100:
                cause = "only a trickle of data" if moved else "no answer"
                raise Stall(f"{cause} in {timeout() + extra:.3g} s")
            # Other requests move the same counter, and an endless reply moves it for ever.
            if age > timeout() + most / _TRICKLE:
                raise Stall(f"a request did not end in {age:.0f} s")
