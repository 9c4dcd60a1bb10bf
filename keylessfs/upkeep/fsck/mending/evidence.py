"""Fill the gaps that lost nodes leave, from snapshots and older commits.

Every change to a file's bytes, attributes or names, or to a directory's entries, gives its inode
a new ctime. So an inode that is the same in two trees proves that all of those are too.
"""

import stat
from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import replace

from keylessfs.fs import records as stored_as
from keylessfs.fs.records import ENTRY, EXTENT, INODE, NAME, NUMBERED, XATTR, Inode, key, span
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.upkeep.fsck.mending.records import Mark, Records
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.tree.pruning import Gap
from keylessfs.volume.volume import Version

_TICK = 20_000_000  # nanoseconds within which two changes may get the same ctime
_MOST_HINTS = 100_000


class Evidence:
    def __init__(self, records: Records) -> None:
        self._records = records
        self._changed = {stored for stored, _ in records.draft.tree.changes()}
        """What was changed after the node was written is known, even if it is a deletion."""
        # A snapshot's older versions would only repeat what older snapshots hold.
        self._guesses = records.salvage and records.draft.of.snapshot is None
        self.former_names: dict[int, bytes] = {}
        """Of inodes that have changed since, and so may have been renamed."""

    async def fill(self, others: Sequence[Version]) -> None:
        """`others` come newest first."""
        for gap in self._records.draft.gaps:
            unseen = [gap]
            for other in others:
                lost: list[Gap] = []
                async for entries in other.tree.items(*gap, lost):
                    for stored, value in entries:
                        newest = any(low <= stored < high for low, high in unseen)
                        with suppress(Unreadable, Damaged):  # then this tree shows nothing
                            await self._weigh(other, stored, value, guess=newest and self._guesses)
                    await self._records.job.spill(self._records.draft)
                overlaps = ((max(a, c), min(b, d)) for a, b in unseen for c, d in lost)
                unseen = [(low, high) for low, high in overlaps if low < high]

    def _is_unknown(self, stored: bytes) -> bool:
        return self._records.is_lost(stored) and stored not in self._changed

    async def _is_wanted(self, stored: bytes) -> bool:
        return self._is_unknown(stored) and await self._records.get(stored) is None

    async def _is_same(self, other: Version, number: int) -> bool:
        records = self._records
        ours = await records.get(key(number, INODE))
        if ours is None or records.marks(number) & (Mark.OLDER | Mark.DAMAGED):
            return False
        settled = stored_as.parse_inode(ours).ctime + _TICK < min(other.time, records.draft.of.time)
        return settled and ours == await when_unblocked(other.tree.get, key(number, INODE))

    async def _weigh(self, other: Version, stored: bytes, value: bytes, *, guess: bool) -> None:
        number, kind, rest = stored_as.split_key(stored)
        if number == 0 or not await self._is_wanted(stored):
            return
        if kind == INODE:
            if guess:
                await self._take_older(other, number, stored_as.parse_inode(value))
        elif kind == EXTENT and await self._overlaps(number, int.from_bytes(rest), value):
            return
        elif await self._is_same(other, number):
            self._records.put(stored, value)
            self._records.mended["records taken from a snapshot or an older commit"] += 1
        elif kind == ENTRY:
            child, name = stored_as.parse_entry(value)
            await self._weigh_entry(other, number, int.from_bytes(rest), child, name, guess=guess)

    async def _overlaps(self, number: int, stop: int, value: bytes) -> bool:
        """Sharing a file's last chunk can divide the same bytes anew, and leaves the ctime."""
        start = stop - stored_as.parse_extent(value).length
        keys = NUMBERED.pack(number, EXTENT, max(start, 0) + 1), span(number, EXTENT)[1]
        for stored, ours in await when_unblocked(self._records.draft.tree.scan, *keys, 1):
            return int.from_bytes(stored[9:]) - stored_as.parse_extent(ours).length < stop
        return False

    async def _weigh_entry(
        self, other: Version, parent: int, cookie: int, child: int, name: bytes, *, guess: bool
    ) -> None:
        records = self._records
        if not await self._is_wanted(key(parent, NAME) + name):
            return  # its twin has survived, or shows that the name has gone
        if await self._is_same(other, child):
            records.enter(parent, cookie, child, name)
            records.mended["names taken from a snapshot or an older commit"] += 1
        elif guess and self._is_unknown(key(child, INODE)):
            records.enter(parent, cookie, child, name)
            records.mark(parent, Mark.GUESSED)
            records.mark(child, Mark.NAME_GUESSED)
        elif len(self.former_names) < _MOST_HINTS:
            self.former_names.setdefault(child, name)

    async def _take_older(self, other: Version, number: int, inode: Inode) -> None:
        records, kinds = self._records, [XATTR]
        if not inode.links:
            return
        if stat.S_ISREG(inode.mode) and await self._has_newer_data(other, number):
            # Two versions must not be mixed, and what is left of the newer is nowhere else.
            inode = replace(inode, size=0, trimming=False)
            records.mark(number, Mark.DAMAGED)
        else:
            kinds.append(EXTENT)
            records.mark(number, Mark.OLDER)
        records.save(number, inode)
        for kind in kinds:
            async for entries in other.tree.items(*span(number, kind), []):
                for stored, value in entries:
                    if await records.get(stored) is None:
                        records.put(stored, value)

    async def _has_newer_data(self, other: Version, number: int) -> bool:
        with suppress(Unreadable, Damaged):
            async for stored, value in self._records.of_kind(number, EXTENT):
                older = await when_unblocked(other.tree.get, stored)
                # A seal may have been added since, which says nothing new about the bytes.
                if not older or stored_as.parse_extent(older) != stored_as.parse_extent(value):
                    return True
            return False
        return True
