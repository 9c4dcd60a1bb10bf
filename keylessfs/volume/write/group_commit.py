"""Let the programs that sync all the time share each commit.

Left alone they form two halves that take turns: those who were just served are back only a moment
after the next commit has begun.
"""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import trio

_LONGEST_WAIT = 0.005


class Group:
    def __init__(self) -> None:
        self._callers = self._expected = 0
        self._wait = 0.0
        self._complete = trio.Event()

    @contextmanager
    def joined(self) -> Iterator[None]:
        """For as long as a caller waits for a commit."""
        self._callers += 1
        if self._callers >= self._expected:
            self._complete.set()
        try:
            yield
        finally:
            self._callers -= 1

    @asynccontextmanager
    async def gathered(self) -> AsyncIterator[None]:
        """Around a commit. It begins once as many wait as did at the end of the last, or soon."""
        if self._callers < self._expected:
            self._complete = trio.Event()
            with trio.move_on_after(self._wait):
                await self._complete.wait()
        began = trio.current_time()
        yield
        self._expected = self._callers
        self._wait = min((trio.current_time() - began) / 2, _LONGEST_WAIT)
