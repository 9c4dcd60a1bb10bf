"""What each member is owed, because it was away or slow when something was stored."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import trio

from keylessfs.store.records import ObjectRef
from keylessfs.volume.records import Debt

_MOST_DAMAGED = 1024


class Debts:
    def __init__(self, owed: dict[int, Debt]) -> None:
        self._owed = dict(owed)
        self._paying: dict[int, Debt] = {}
        self.damaged: dict[ObjectRef, None] = {}
        """Objects in which a read met a bad share."""
        self.grown = trio.Event()

    def add(self, members: Iterable[int], debt: Debt) -> None:
        for member in members:
            self._owed[member] = debt.plus(self._owed.get(member))
            self.grown.set()

    def report(self, ref: ObjectRef) -> None:
        if len(self.damaged) < _MOST_DAMAGED:
            self.damaged[ref] = None
            self.grown.set()

    def all(self) -> dict[int, Debt]:
        paying = {x: debt.plus(self._owed.get(x)) for x, debt in self._paying.items()}
        return {**self._owed, **paying}

    def recorded(self) -> dict[int, Debt]:
        """What a commit should remember."""
        return {member: debt for member, debt in self.all().items() if debt.shares}

    def keep_only(self, members: Iterable[int]) -> None:
        self._owed = {member: self._owed[member] for member in members if member in self._owed}

    @contextmanager
    def paying(self, member: int) -> Iterator[Debt | None]:
        """The debt so far, which stays on record until the block ends well."""
        debt = self._owed.pop(member, None)
        if debt is None:
            yield None
            return
        self._paying[member] = debt
        try:
            yield debt
        except BaseException:
            self._owed[member] = debt.plus(self._owed.get(member))
            raise
        finally:
            del self._paying[member]
