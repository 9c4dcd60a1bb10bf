"""What the machine supplies. The simulation passes in its own."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import trio

T = TypeVar("T")

_SMALL = 256 << 10
_LONGEST_PAUSE = 0.01


class Pace:
    """How much processor time one kind of work has lately taken for a byte."""

    def __init__(self) -> None:
        self.seconds = math.inf

    def measure(self, work: Callable[[], T], size: int) -> T:
        began = time.thread_time()
        result = work()
        seconds = (time.thread_time() - began) / size
        # It rises slowly, since one call may have paid for fresh memory.
        self.seconds = min(seconds, 2 * self.seconds) or seconds
        return result


@dataclass(frozen=True)
class Host:
    random: Callable[[int], bytes] = os.urandom
    now: Callable[[], int] = time.time_ns
    threads: trio.CapacityLimiter | None = field(default_factory=lambda: trio.CapacityLimiter(1))
    """Coding takes the GIL between chunks, and two threads lose more to that than they gain."""

    async def compute(self, work: Callable[[], T], size: int, pace: Pace) -> T:
        """Run work on `size` bytes, and off the event loop only if it would hold that up for long.

        Beside a busy loop, a thread spends more on passing the GIL than on a fast cipher.
        """
        if self.threads is None or size < _SMALL:
            return work()
        if size * pace.seconds <= _LONGEST_PAUSE:
            return pace.measure(work, size)
        return await trio.to_thread.run_sync(pace.measure, work, size, limiter=self.threads)
