"""What each member is owed, because it was away or slow when something was stored."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import trio

from keylessfs.store.records import Kind, ObjectId
from keylessfs.volume.records import Debt, Span


@dataclass(eq=False)
class _Upload:
    member: int
    object_id: ObjectId
    debt: Debt | None = None
    """Set once its caller has gone on without it."""
    missed_during: int | None = None
    """The commit that had last been begun at that time."""
    ended: trio.Event = field(default_factory=trio.Event)


def _add(ledger: dict[int, Debt], member: int, debt: Debt) -> None:
    ledger[member] = debt.plus(ledger.get(member))


class Backlog:
    """A recent debt is for objects that this writer stored. An older one may be for any object."""

    def __init__(self, owed: dict[int, Debt]) -> None:
        self._older = dict(owed)
        self._recent: dict[int, Debt] = {}
        self._paying_older: dict[int, Debt] = {}
        self._paying_recent: dict[int, Debt] = {}
        self._uploads: dict[_Upload, None] = {}
        self.begun = 0
        """The number of the last commit that the writer has begun."""
        self._lost_commit = self._lost_other = 0
        """What `begun` was when a share last failed to arrive, of a commit or of anything else."""
        self.delivered = 0
        """Counts the owed shares that have reached their members."""
        self.older_outlasted_at = -math.inf
        """When the older debts last proved too large for a command to wait for."""
        self.changed = trio.Event()
        self.background = trio.CancelScope()
        """Cancel it to have the healing in the background let go of the upkeep lock."""

    def add(self, members: Iterable[int], debt: Debt) -> None:
        for member in members:
            self._lost_other = self.begun
            # With no share known to be missing, only what is stored from now on can be.
            _add(self._older if debt.shares else self._recent, member, debt)
            self.changed.set()

    def missed(self, members: Iterable[int], object_id: ObjectId, debt: Debt) -> None:
        """This writer has stored an object without these members, whose puts may yet succeed."""
        under_way = {x.member: x for x in self._uploads if x.object_id == object_id and not x.debt}
        for member in members:
            if upload := under_way.get(member):
                upload.debt, upload.missed_during = debt, self.begun
            else:
                _add(self._recent, member, debt)
                self._lose(object_id, self.begun)
            self.changed.set()

    def _lose(self, object_id: ObjectId, during: int) -> None:
        if object_id.kind is Kind.COMMIT:
            self._lost_commit = max(self._lost_commit, during)
        else:
            self._lost_other = max(self._lost_other, during)

    def _late(self) -> Iterator[int]:
        return (x.missed_during for x in self._uploads if x.missed_during is not None)

    def awaits_more_than(self, commit: int) -> bool:
        """Whether a share is still on its way that was late before this commit was begun."""
        return any(during < commit for during in self._late())

    def supersedes(self, newer: Span, older: Span) -> bool:
        """Whether each member that holds the older of this writer's commits whole has the newer."""
        lost = self._lost_other >= older.head or self._lost_commit >= max(older.head, newer.base)
        return not lost and not any(older.head <= x <= newer.head for x in self._late())

    @contextmanager
    def uploading(self, member: int, object_id: ObjectId) -> Iterator[None]:
        """Spans the put of one share. If that ends well, however late, the share is not owed."""
        upload = _Upload(member, object_id)
        self._uploads[upload] = None
        try:
            yield
        except BaseException:
            if upload.missed_during is not None:
                self._lose(object_id, upload.missed_during)
            if upload.debt:
                _add(self._recent, member, upload.debt)
            raise
        else:
            if upload.debt:
                self.delivered += 1
                self.changed.set()
        finally:
            del self._uploads[upload]
            upload.ended.set()

    async def wait_for_uploads(self, member: int) -> None:
        """Until the late puts to this member have ended. Those that begin meanwhile don't count."""
        for upload in [x for x in self._uploads if x.member == member and x.debt]:
            await upload.ended.wait()

    def older(self) -> dict[int, Debt]:
        return _total(self._older.items(), self._paying_older.items())

    def recent(self) -> dict[int, Debt]:
        late = ((upload.member, upload.debt) for upload in self._uploads if upload.debt)
        return _total(self._recent.items(), self._paying_recent.items(), late)

    def all(self) -> dict[int, Debt]:
        """A share that is still on its way, or being rebuilt, counts as owed."""
        return _total(self.older().items(), self.recent().items())

    def recorded(self) -> dict[int, Debt]:
        """What a commit should remember."""
        return {member: debt for member, debt in self.all().items() if debt.shares}

    def keep_only(self, members: Iterable[int]) -> None:
        for member in self.all().keys() - set(members):
            self._older.pop(member, None)
            self._take_recent(member)

    def _take_recent(self, member: int) -> Debt | None:
        debt = self._recent.pop(member, None)
        for upload in self._uploads:
            if upload.member == member and upload.debt:
                debt, upload.debt = upload.debt.plus(debt), None
        return debt

    @contextmanager
    def paying(self, member: int, *, only_recent: bool = False) -> Iterator[Debt | None]:
        """The debt so far, which stays on record until the block ends well."""
        older = None if only_recent else self._older.pop(member, None)
        recent = self._take_recent(member)
        if older:
            self._paying_older[member] = older
        if recent:
            self._paying_recent[member] = recent
        try:
            yield older.plus(recent) if older else recent
        except BaseException:
            if older:
                _add(self._older, member, older)
            if recent:
                _add(self._recent, member, recent)
            raise
        finally:
            self._paying_older.pop(member, None)
            self._paying_recent.pop(member, None)


def _total(*parts: Iterable[tuple[int, Debt]]) -> dict[int, Debt]:
    total: dict[int, Debt] = {}
    for part in parts:
        for member, debt in part:
            _add(total, member, debt)
    return total
