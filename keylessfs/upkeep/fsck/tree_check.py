"""fsck's second half: whether a file tree agrees with itself, and which files are harmed."""

import os
import stat
from collections import Counter
from collections.abc import AsyncIterator, Mapping
from contextlib import suppress

import trio

from keylessfs.fs import records
from keylessfs.fs.records import ENTRY, EXTENT, INODE, NAME, ROOT, UNFINISHED, XATTR, Inode, key
from keylessfs.fs.xattrs import footprint
from keylessfs.progress import Progress
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.volume import Frozen, Range

_BUCKETS = 1 << 16
_MOST_PROBLEMS = 100
_MOST_AT_RISK = 100
_DEEPEST = 1 << 16


class _Tally:
    """What the keys of one inode add up to."""

    def __init__(self, number: int) -> None:
        self.number = number
        self.inode: Inode | None = None
        self.entries = self.subdirectories = self.mismatch = 0
        self.xattrs = self.allocated = self.end = 0


class TreeCheck:
    def __init__(
        self, frozen: Frozen, tree: Tree, weak: Mapping[int, int], progress: Progress
    ) -> None:
        self._frozen = frozen
        self._tree = tree
        self._weak = weak
        self._progress = progress
        self._gaps: list[tuple[bytes, bytes]] = []
        self._harmed: dict[int, int] = {}
        self._inodes = 0
        # Names add to a bucket and link counts take from it, so no count is kept for each inode.
        self._balance = [0] * _BUCKETS
        self.problems: list[str] = []

    def _problem(self, number: int, text: str) -> None:
        if len(self.problems) < _MOST_PROBLEMS:
            self.problems.append(f"inode {number} {text}")

    def _in_gap(self, number: int) -> bool:
        first, end = key(number, INODE), key(number, b"z")
        return any(low < end and first < high for low, high in self._gaps)

    async def _inode(self, number: int) -> Inode | None:
        value = await when_unblocked(self._tree.get, key(number, INODE))
        return None if value is None else records.parse_inode(value)

    async def check(self, total: int) -> None:
        tally = _Tally(0)
        async for entries in self._tree.items(key(ROOT, b"\0"), lost=self._gaps):
            for stored, value in entries:
                number, kind, rest = records.split_key(stored)
                if number != tally.number:
                    await self._conclude(tally)
                    tally = _Tally(number)
                # What needs an unreadable node goes unchecked; the scan reports that node itself.
                with suppress(Unreadable):
                    try:
                        await self._add(tally, kind, rest, value)
                    except Damaged as error:
                        self._problem(number, f"is damaged: {error}")
            self._progress("checking the tree", self._inodes, total)
            await trio.lowlevel.checkpoint()
        await self._conclude(tally)
        if not self._gaps and any(self._balance):
            await self._explain_balance()

    async def _add(self, tally: _Tally, kind: bytes, rest: bytes, value: bytes) -> None:
        if kind == INODE:
            tally.inode = records.parse_inode(value)
        elif kind == XATTR:
            tally.xattrs += footprint(rest, value)
        elif kind == NAME:
            tally.mismatch ^= hash((*records.parse_name(value), rest))
        elif kind == ENTRY:
            await self._add_entry(tally, int.from_bytes(rest), *records.parse_entry(value))
        elif kind == EXTENT:
            await self._add_extent(tally, int.from_bytes(rest), records.parse_extent(value))
        else:
            self._problem(tally.number, "has a record of an unknown kind")

    async def _add_entry(self, tally: _Tally, cookie: int, child: int, name: bytes) -> None:
        tally.entries += 1
        tally.mismatch ^= hash((child, cookie, name))
        self._balance[child % _BUCKETS] += child
        try:
            inode = await self._inode(child)
        except (Unreadable, Damaged):
            tally.subdirectories = -(1 << 62)  # unknown
            return
        if inode is None:
            self._problem(tally.number, f"names inode {child}, which does not exist")
        elif stat.S_ISDIR(inode.mode):
            tally.subdirectories += 1
            if inode.parent != tally.number:
                self._problem(child, "has the wrong parent")

    async def _add_extent(self, tally: _Tally, stop: int, extent: records.Extent) -> None:
        if extent.length <= 0 or stop - extent.length < tally.end:
            self._problem(tally.number, "has extents that overlap")
        tally.end, tally.allocated = stop, tally.allocated + extent.length
        if tally.inode and stop > tally.inode.size:
            return
        margin = self._weak.get(extent.pack)
        try:
            length = extent.stored or extent.length
            place = await when_unblocked(self._frozen.locate, extent.pack, extent.offset, length)
            if margin is not None and margin < 0 and isinstance(place, Range):
                await self._frozen.store.read(*place)  # part of a broken pack may still be whole
                margin = 0
        except (Unreadable, Damaged):
            margin = -1
        if margin is not None and (margin < 0 or len(self._harmed) < _MOST_AT_RISK):
            self._harmed[tally.number] = min(margin, self._harmed.get(tally.number, margin))

    async def _conclude(self, tally: _Tally) -> None:
        number, inode = tally.number, tally.inode
        if number == 0 or self._in_gap(number):
            return None
        if inode is None:
            return self._problem(number, "is gone, and has left records behind")
        self._inodes += 1
        self._balance[number % _BUCKETS] -= number * _names(number, inode)
        is_directory = stat.S_ISDIR(inode.mode)
        counted = 2 + tally.subdirectories if inode.links else 0
        faults = {
            "has entries that disagree": tally.mismatch,
            "miscounts its entries": tally.entries != (inode.size if is_directory else 0),
            "miscounts its subdirectories": is_directory and 0 <= counted != inode.links,
            "miscounts its extended attributes": tally.xattrs != inode.xattrs,
            "miscounts its data": tally.allocated != inode.allocated,
            "has data beyond its size": tally.end > inode.size and not inode.trimming,
        }
        with suppress(Unreadable, Damaged):  # either is reported where the scan meets it
            if not inode.links or inode.trimming:
                listed = await when_unblocked(
                    self._tree.get, records.NUMBERED.pack(0, UNFINISHED, number)
                )
                faults["is an orphan that nothing will remove"] = listed is None
            if is_directory and inode.links:
                faults["can't be reached from the root"] = not await self._rooted(number)
        for text in (text for text, found in faults.items() if found):
            self._problem(number, text)
        return None

    async def _rooted(self, number: int) -> bool:
        for _ in range(_DEEPEST):
            if number == ROOT:
                return True
            if (inode := await self._inode(number)) is None:
                break
            number = inode.parent
        return False

    async def _explain_balance(self) -> None:
        suspects = set([at for at, sum_ in enumerate(self._balance) if sum_][:_MOST_PROBLEMS])
        excess: Counter[int] = Counter()
        async for entries in self._tree.items(key(ROOT, b"\0")):
            for stored, value in entries:
                number, kind, _ = records.split_key(stored)
                with suppress(Damaged):  # the first pass has reported it
                    if kind == INODE and number % _BUCKETS in suspects:
                        excess[number] -= _names(number, records.parse_inode(value))
                    elif kind == ENTRY:
                        child, _ = records.parse_entry(value)
                        if child % _BUCKETS in suspects:
                            excess[child] += 1
        for number, count in sorted(excess.items()):
            if count:
                self._problem(number, f"has a link count that is off by {-count:+}")

    async def harmed_paths(self) -> AsyncIterator[tuple[str, int]]:
        """Each path with less than the full margin, and its margin: negative if it is lost."""
        if not (self._harmed or self._gaps):
            return
        if self._in_gap(ROOT):
            yield "/", -1
        stack = [(b"", self._children(ROOT))]
        while stack:
            try:
                child = await anext(stack[-1][1])
            except StopAsyncIteration:
                stack.pop()
                continue
            number, path = child[0], stack[-1][0] + b"/" + child[1]
            if self._in_gap(number) or number in self._harmed:
                yield os.fsdecode(path), -1 if self._in_gap(number) else self._harmed[number]
            if len(stack) < _DEEPEST:
                stack.append((path, self._children(number)))

    async def _children(self, number: int) -> AsyncIterator[tuple[int, bytes]]:
        async for entries in self._tree.items(*records.span(number, ENTRY), lost=[]):
            for _, value in entries:
                try:
                    yield records.parse_entry(value)
                except Damaged:
                    continue  # `check` has reported it


def _names(number: int, inode: Inode) -> int:
    """How many directory entries should name an inode."""
    if stat.S_ISDIR(inode.mode):
        return int(inode.links > 0 and number != ROOT)
    return inode.links
