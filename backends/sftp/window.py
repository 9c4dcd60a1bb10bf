"""How many blocks may be on their way at once."""

import trio

_FEWEST, _FIRST, _MOST = 4, 32, 128
_QUEUEING_ALLOWED = 0.15


class Window:
    """Grows while blocks are answered promptly, and shrinks once they queue.

    All requests share one connection, in order. So blocks beyond what fills the line would only
    make a commit or a small read wait behind them.
    """

    def __init__(self) -> None:
        self._size = float(_FIRST)
        self._places = trio.CapacityLimiter(_FIRST)

    async def enter(self) -> object:
        """Wait for a place, and give the ticket for `leave`."""
        ticket = object()
        try:
            self._places.acquire_on_behalf_of_nowait(ticket)
        except trio.WouldBlock:
            await self._places.acquire_on_behalf_of(ticket)
        return ticket

    def leave(self, ticket: object, took: float, round_trip: float) -> None:
        prompt = took < 1.5 * round_trip + _QUEUEING_ALLOWED
        self._size = min(max(self._size + (1 if prompt else -0.5), _FEWEST), _MOST)
        self._places.total_tokens = int(self._size)
        self._places.release_on_behalf_of(ticket)
