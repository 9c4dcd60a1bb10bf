"""Which commits and objects belong to the history of a commit.

Epoch and number alone can't tell: a fork counts on from the same commit, and looks like progress.
"""

from collections.abc import AsyncIterator

from msgspec.structs import replace

from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.records import Kind, ObjectId, decode
from keylessfs.volume.records import EPOCHS, Commit, Epoch, Lineage, epoch_key, pack_key, parse_pack
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.tree.btree import Tree

_COUNT = 6


def end_of(commit_id: ObjectId, commit: Commit) -> Epoch:
    began = commit.lineage.began if commit.lineage else 0
    return Epoch(
        commit_id.number, commit.tail.pack, commit.usage.next_inode, commit.time, began=began
    )


def lineage_of(commit_id: ObjectId, commit: Commit) -> Lineage:
    return commit.lineage or Lineage((commit_id.epoch, commit_id.number))


def copy_of(pack: ObjectId, fresh: ObjectId) -> ObjectId:
    """A copy has its pack's number, so the end of its random part counts the copies."""
    count = (int.from_bytes(pack.nonce[-_COUNT:]) + 1) % 256**_COUNT
    return replace(fresh, nonce=fresh.nonce[:-_COUNT] + count.to_bytes(_COUNT))


def _order(pack: ObjectId) -> tuple[int, bytes]:
    return pack.epoch, pack.nonce[-_COUNT:]


class Ancestry:
    """Its answers raise `Unreadable` where the catalog can't be read."""

    def __init__(self, catalog: Tree, head: ObjectId, commit: Commit) -> None:
        self._catalog = catalog
        self._head = head
        self._end = end_of(head, commit)
        self._origin = lineage_of(head, commit).origin

    async def epoch(self, epoch: int) -> Epoch:
        value = await when_unblocked(self._catalog.get, epoch_key(epoch))
        if value is not None:
            return decode(value, Epoch)
        return self._end if epoch == self._head.epoch else Epoch()

    async def epochs(self) -> AsyncIterator[tuple[int, Epoch]]:
        """Those that have a commit in it, newest first."""
        yield self._head.epoch, self._end
        async for entries in self._catalog.items(*EPOCHS):
            for key, value in entries:
                if (record := decode(value, Epoch)).commit:
                    yield int.from_bytes(key[1:]) ^ (1 << 64) - 1, record

    async def includes(self, epoch: int, number: int) -> bool:
        """Whether that commit is the head or one of its ancestors."""
        if (epoch, number) <= self._origin:
            return True
        if epoch == self._head.epoch:
            return number <= self._head.number
        return number <= (await self.epoch(epoch)).commit

    async def places(self, object_id: ObjectId) -> bool:
        """Whether no commit outside this history can need a pack or catalog node."""
        if object_id.epoch < self._origin[0]:
            return True
        record = await self.epoch(object_id.epoch)
        if object_id.kind is Kind.PACK:
            if record.closed or object_id.number >= record.next_pack:
                return record.closed
            return record.absorbed or not await self._is_later_copy(object_id)
        return record.closed or object_id.number <= record.commit

    async def _is_later_copy(self, pack: ObjectId) -> bool:
        """A writer that was passed may have stored a pack anew, and deleted the one in use here."""
        entry = await when_unblocked(self._catalog.get, pack_key(pack.number))
        return entry is not None and _order(pack) > _order(parse_pack(entry).ref.id)


class DamagedAncestry(Ancestry):
    """Where the catalog can't be read, a commit's number can still show that it is no ancestor."""

    def __init__(self, catalog: Tree, head: ObjectId, commit: Commit, first: int) -> None:
        """`first` is the number of any commit of the head's epoch, which all ancestors precede."""
        super().__init__(catalog, head, commit)
        self._first = first

    async def includes(self, epoch: int, number: int) -> bool:
        try:
            return await super().includes(epoch, number)
        except (Unreadable, Damaged):
            return number < self._first
