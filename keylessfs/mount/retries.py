"""Which calls went by a path of an older state, and which the kernel has just tried again.

A request does not say so. But a thread makes one call at a time, and each request names its thread.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import trio

from keylessfs.fs.records import refusal
from keylessfs.turns.taker import Phase, TurnTaker

T = TypeVar("T")

_FOR_A_RETRY = 2.0
_FOR_A_LOOKUP = 10.0
_WITHIN_A_CALL = 1.0
_MOST_THREADS = 4096
_MOST_STEPS = 64

Way = dict[tuple[int, bytes], int]
"""The inode that each name in a directory led to."""


class Call(NamedTuple):
    thread: int | None
    """None for a call that the kernel would not try again."""
    since: int = 0
    """The oldest turn in which a part of its path may have been looked up. 0 is between turns."""
    retried: bool = False

    @property
    def can_retry(self) -> bool:
        return self.thread is not None and not self.retried


class Retries:
    def __init__(self, turns: TurnTaker) -> None:
        self._turns = turns
        self._looked: dict[int, int] = {}
        """For each thread, the turn of its first lookup since its last change by path."""
        self._refused: dict[int, int] = {}
        """The threads that are to try again, each with the turn in which it was refused."""
        self._ways: dict[int, tuple[float, Way]] = {}
        """What each thread last found between turns, and when."""

    @contextmanager
    def looking(self, thread: int) -> Iterator[None]:
        """Around a lookup. The time that it takes does not count against a retry."""
        held = self._turns.held
        if thread not in self._looked:
            _note(self._looked, thread, held.serial if held else 0)
        if not (held and thread in held.holds):
            yield
            return
        left = held.holds[thread] - trio.current_time()
        if left > 0:
            held.holds[thread] += _FOR_A_LOOKUP
        try:
            yield
        finally:
            if thread in held.holds:
                held.holds[thread] = trio.current_time() + min(left, _FOR_A_RETRY)

    def found(self, thread: int, parent: int, name: bytes, number: int) -> None:
        """Between turns."""
        way = self.take_way(thread)
        way.pop((parent, name), None)
        if len(way) >= _MOST_STEPS:
            del way[next(iter(way))]
        way[parent, name] = number
        _note(self._ways, thread, (trio.current_time(), way))

    def take_way(self, thread: int) -> Way:
        """The lookups that may belong to the call that the thread is in."""
        when, way = self._ways.pop(thread, (0.0, {}))
        return way if trio.current_time() < when + _WITHIN_A_CALL else {}

    def was_refused(self, thread: int) -> bool:
        held = self._turns.held
        return held is not None and self._refused.get(thread) == held.serial

    def has_looked(self, thread: int) -> bool:
        return thread in self._looked

    def arrive(self, thread: int | None) -> Call:
        """A refusal ends with its turn: a retry that fails at its lookup never comes back."""
        if thread is None:
            return Call(None)
        self._ways.pop(thread, None)
        held = self._turns.held
        now = held.serial if held and held.phase > Phase.OPENING else 0
        retried = self._refused.pop(thread, None) == now
        return Call(thread, min(self._looked.pop(thread, now), now), retried)

    def returned(self, thread: int | None) -> None:
        """The turn need not wait for this thread any longer."""
        if thread is not None:
            self._refused.pop(thread, None)
            if self._turns.held:
                self._turns.held.holds.pop(thread, None)

    def look_again(self, thread: int | None) -> OSError:
        """The kernel does so only once, so the turn is kept until it has."""
        assert thread is not None and self._turns.held
        _note(self._refused, thread, self._turns.serial)
        self._turns.held.holds[thread] = trio.current_time() + _FOR_A_RETRY
        return refusal(errno.ESTALE)


def _note(threads: dict[int, T], thread: int, value: T) -> None:
    if len(threads) >= _MOST_THREADS:
        del threads[next(iter(threads))]
    threads[thread] = value
