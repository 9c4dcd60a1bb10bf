"""A cheaper wait for the kernel's next request.

pyfuse3's workers take turns at a trio lock, then wait for the device: three rounds of the
scheduler for each request, which cost more than most handlers do. pyfuse3 reaches trio through
one module attribute, so that asyncio can stand in. What stands in here lets one worker serve
request after request, and gives way as soon as any other task has work.
"""

import select
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from types import SimpleNamespace

import pyfuse3
import trio
from trio.lowlevel import ParkingLot, current_statistics

_SPIN = 100e-6  # a program's next request usually comes sooner than a sleeping process wakes
_PATIENCE = 8
_TRUST = 300e-6
_SLICE = 4e-3  # so that timers and sockets are looked at


class _Turns:
    """Stands in for the lock, and knows whether its own waiter is all that is ready to run."""

    def __init__(self) -> None:
        self._held = self._called = False
        self._lot = ParkingLot()
        self._poll: select.poll | None = None
        self._slice_end = self._alone_until = 0.0
        self._in_vain = 0

    async def __aenter__(self) -> None:
        while self._held:
            await self._lot.park()
            self._called, self._alone_until = False, 0.0
        self._held = True

    async def __aexit__(self, *_: object) -> None:
        # The next worker runs only if this one's handler has to wait.
        self._held = False
        if not self._called:
            self._called = bool(self._lot.unpark())

    async def wait_readable(self, device: int) -> None:
        if self._poll is None:
            self._poll = select.poll()
            self._poll.register(device, select.POLLIN)
        now = perf_counter()
        if now < self._slice_end and self._is_alone(now) and self._spin(self._poll, now):
            return
        await trio.lowlevel.wait_readable(device)
        self._slice_end = perf_counter() + _SLICE

    def _is_alone(self, now: float) -> bool:
        """To find out costs as much as a small request, so the answer is trusted for a moment."""
        if now < self._alone_until:
            return True
        others = current_statistics()
        alone = others.tasks_runnable <= self._called and not others.run_sync_soon_queue_size
        self._alone_until = now + _TRUST * alone
        return alone

    def _spin(self, device: "select.poll", now: float) -> bool:
        if device.poll(0):
            return True
        # Where waiting has stopped paying, it only takes the processor from those who need it.
        self._in_vain += 1
        if self._in_vain > _PATIENCE and self._in_vain % _PATIENCE:
            return False
        while perf_counter() < now + _SPIN:
            if device.poll(0):
                self._in_vain = 0
                return True
        return False


@contextmanager
def lean_workers() -> Iterator[None]:
    """Must span both `pyfuse3.init` and `pyfuse3.main`, on the main thread."""
    turns = _Turns()
    lowlevel = SimpleNamespace(**{**vars(trio.lowlevel), "wait_readable": turns.wait_readable})
    stand_in = SimpleNamespace(**{**vars(trio), "Lock": lambda: turns, "lowlevel": lowlevel})
    vars(pyfuse3)["trio"] = stand_in
    # If a program is killed between our poll and pyfuse3's read, its request is withdrawn, and the
    # read would block, and hold up commits, until the next one. A signal ends such a read.
    previous = signal.signal(signal.SIGALRM, lambda *_: None)
    signal.setitimer(signal.ITIMER_REAL, 1, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
        vars(pyfuse3)["trio"] = trio
