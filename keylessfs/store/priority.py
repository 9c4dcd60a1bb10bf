"""Which requests go first when remote backends share one line.

A request is awaited unless it is made under an `Urgency` that says otherwise:

    urgency = Urgency(Priority.READAHEAD)
    with urgency.applied():
        await store.read(ref, start, end)

Another task calls `urgency.promote()` once a program is waiting for that read.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from enum import IntEnum


class Priority(IntEnum):
    AWAITED = 0
    """Commits, leases, and reads that a program waits for. These never queue for the line."""
    READAHEAD = 1
    BULK = 2
    """Uploads of packs, healing and gc."""


class Urgency:
    def __init__(self, priority: Priority) -> None:
        self.priority = priority
        self.on_promotion: Callable[[], None] | None = None
        """Set by the queue in which its requests wait."""

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Covers the requests of this block, and of the tasks that it starts."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def promote(self) -> None:
        self.priority = Priority.AWAITED
        if self.on_promotion:
            self.on_promotion()


_current: ContextVar[Urgency | None] = ContextVar("urgency", default=None)


def current_urgency() -> Urgency:
    return _current.get() or Urgency(Priority.AWAITED)
