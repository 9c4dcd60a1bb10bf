"""What the machine supplies. The simulation passes in its own."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import trio

T = TypeVar("T")

_WORTH_A_THREAD = 256 << 10


@dataclass(frozen=True)
class Host:
    random: Callable[[int], bytes] = os.urandom
    now: Callable[[], int] = time.time_ns
    threads: trio.CapacityLimiter | None = field(default_factory=lambda: trio.CapacityLimiter(1))
    """Coding takes the GIL between chunks, and two threads lose more to that than they gain."""

    async def compute(self, work: Callable[[], T], size: int) -> T:
        """Run work on `size` bytes, off the event loop if that is worth the hop."""
        if self.threads is None or size < _WORTH_A_THREAD:
            return work()
        return await trio.to_thread.run_sync(work, limiter=self.threads)
