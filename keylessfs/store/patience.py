"""Wait for remote backends to come back, while too few of them answer."""

import logging
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

import trio

from keylessfs.backends import BackendError
from keylessfs.store.connection import Connection, is_outage

log = logging.getLogger(__name__)

Purpose = Literal["reading", "writing"]
Suffices = Callable[[Collection[Connection]], bool]

_LOOK_EVERY = 0.25
_FOR_THE_REST = 2.0

_impatient = ContextVar("impatient", default=False)


@contextmanager
def impatiently() -> Iterator[None]:
    """Within the block, and in the tasks that it starts, nothing waits for a line that is down."""
    token = _impatient.set(True)
    try:
        yield
    finally:
        _impatient.reset(token)


class Patience:
    """Counts from the start of an outage, so that operations which queue don't each wait anew."""

    def __init__(self, conns: Sequence[Connection]) -> None:
        self.seconds = 0.0
        """None is shown until the volume is open."""
        self.needed = trio.Event()
        """Set, and replaced, whenever an operation begins to wait."""
        self.waiting: dict[Retries, None] = {}
        self.conns = conns
        self.ends_at: dict[Purpose, float] = {}
        self.ended = False

    def end(self) -> None:
        """Let every wait fail now, and begin no other."""
        self.ended = True
        for conn in self.conns:
            if conn.route:
                conn.route.hurried = True

    def retries(self, purpose: Purpose, suffices: Suffices) -> "Retries":
        return Retries(self, purpose, suffices)

    def succeeded(self, purpose: Purpose) -> None:
        self.ends_at.pop(purpose, None)

    def backend_returned(self) -> None:
        if not self.waiting:
            self.ends_at.clear()

    def describe(self) -> str | None:
        """What is being waited for, if anything."""
        if not self.waiting:
            return None
        purposes = " and ".join(sorted({each.purpose for each in self.waiting}))
        names = ", ".join(conn.name for conn in self.conns if conn.away) or "the backends"
        left = max(0, max(each.deadline for each in self.waiting) - trio.current_time())
        return f"{purposes} must wait for {names} to answer, for up to {left:.0f} s more"


class Retries:
    """One operation's use of the patience."""

    def __init__(self, patience: Patience, purpose: Purpose, suffices: Suffices) -> None:
        self.purpose = purpose
        self.deadline = math.inf
        self._patience = patience
        self._suffices = suffices

    async def wait(self, failures: Mapping[Connection, BackendError]) -> bool:
        """After an attempt that fell short: whether enough are back to make another.

        False at once unless backends that are out of reach would make up what is lacking.
        """
        patience = self._patience
        if patience.ended or not patience.seconds or _impatient.get():
            return False
        lost = [x for x, error in failures.items() if x.remote and is_outage(error)]
        able = [x for x in patience.conns if x in lost or x not in failures]

        def well() -> list[Connection]:
            return [conn for conn in able if conn.fault is None]

        def away() -> list[Connection]:
            return [conn for conn in able if conn.away]

        def hopeful() -> bool:
            in_time = trio.current_time() < self.deadline and not patience.ended
            return in_time and self._suffices(well() + away())

        if not (lost or away()) or not hopeful():
            return False
        ends_at = patience.ends_at.setdefault(self.purpose, trio.current_time() + patience.seconds)
        self.deadline = min(self.deadline, ends_at)
        with self._waiting():
            while hopeful():
                await trio.sleep(_LOOK_EVERY)
                if self._suffices(well()):
                    # One that returned a moment late would miss its shares, and need healing.
                    with trio.move_on_after(_FOR_THE_REST):
                        while away():
                            await trio.sleep(_LOOK_EVERY)
                    return True
        return False

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        patience, first = self._patience, not self._patience.waiting
        patience.waiting[self] = None
        if first and trio.current_time() < self.deadline:
            log.warning("%s", patience.describe())
            patience.needed.set()
            patience.needed = trio.Event()
        try:
            yield
        finally:
            del patience.waiting[self]
