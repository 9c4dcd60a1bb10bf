"""What a fork has changed since it parted from the volume, and where in its tree that lies."""

from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable

from keylessfs.fs import records
from keylessfs.fs.records import ENTRY, EXTENT, INODE, ROOT, Inode
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.volume.records import NODE_POINTER, Epoch, Snapshot
from keylessfs.volume.tree.btree import Tree, walk

Wanted = Callable[[int, Inode], Awaitable[bool]]


def may_be_later(snapshot: Snapshot, since: Epoch) -> bool:
    """A snapshot has the time of the commit that it keeps, and only the next commit lists it."""
    return snapshot.time >= since.time


class Changes:
    """Older parts of a fork's tree may have been collected, so gaps are passed over."""

    def __init__(self, tree: Tree, since: Epoch) -> None:
        self._tree = tree
        self._since = since
        self.inodes: dict[int, Inode] = {}
        self.unchanged: set[int] = set()
        """Those among them that are as they were, and were asked for all the same."""
        self.nameless: set[int] = set()
        """Files with new data, whose inodes can't be read."""
        self.has_gaps = False
        self.hidden = False
        """Whether its journal has changes among keys that can't be read."""
        self._names: dict[int, list[tuple[int, bytes]]] = defaultdict(list)
        self.folders: dict[int, Inode] = {}
        """The directories on the way to what has changed."""

    async def is_whole(self) -> bool:
        """Whether every node that the fork wrote can be read."""

        def is_new(pointer: bytes) -> bool:
            return bool(NODE_POINTER.unpack(pointer)[0] >= self._since.next_pack)

        try:
            async for _ in walk(self._tree.root, self._tree.nodes, is_new):
                pass
        except (Unreadable, Damaged):
            return False
        return True

    async def _records(self) -> AsyncIterator[list[tuple[bytes, bytes]]]:
        """In order, and with what the journal has above the nodes that can't be read."""
        gaps: list[tuple[bytes, bytes]] = []
        journal = sorted((k, v) for k, v in self._tree.changes() if v is not None)

        def above_gaps() -> list[tuple[bytes, bytes]]:
            found = [x for low, high in gaps for x in journal if low <= x[0] < high]
            self.has_gaps |= bool(gaps)
            self.hidden |= bool(found)
            gaps.clear()
            return found

        async for entries in self._tree.items(records.key(ROOT, b"\0"), lost=gaps):
            yield above_gaps() + entries
        yield above_gaps()

    async def find(self, also: Wanted | None = None) -> None:
        since = self._since
        last: tuple[int, Inode | None] = 0, None
        async for entries in self._records():
            for stored, value in entries:
                number, kind, _ = records.split_key(stored)
                if kind == INODE:
                    last = number, (inode := records.parse_inode(value))
                    # The time alone would not do, since the two machines' clocks may differ.
                    if number >= since.next_inode or inode.ctime > since.time:
                        self.inodes[number] = inode
                    elif also and await also(number, inode):
                        self.inodes[number] = inode
                        self.unchanged.add(number)
                elif kind == EXTENT and records.parse_sealed(value).written_at >= since.next_pack:
                    if last[0] == number and last[1]:
                        self.inodes[number] = last[1]
                        self.unchanged.discard(number)
                    else:
                        self.nameless.add(number)
        self.inodes = {x: inode for x, inode in self.inodes.items() if inode.links and x != ROOT}
        await self._find_names()

    async def _find_names(self) -> None:
        wanted = set(self.inodes)
        while wanted:
            parents: dict[int, Inode | None] = {}
            directory: tuple[int, Inode | None] = 0, None
            async for entries in self._records():
                for stored, value in entries:
                    number, kind, _ = records.split_key(stored)
                    if kind == INODE:
                        directory = number, records.parse_inode(value)
                    elif kind == ENTRY and (entry := records.parse_entry(value))[0] in wanted:
                        self._names[entry[0]].append((number, entry[1]))
                        parents[number] = directory[1] if directory[0] == number else None
            self.folders |= {x: inode for x, inode in parents.items() if inode}
            known = {ROOT, *self._names, *wanted}
            self._names.update((number, self._names[number]) for number in wanted)
            wanted = parents.keys() - known

    def paths(self, number: int) -> list[list[tuple[int, bytes]]]:
        """Each way to an inode, as the inode and name of every step from the root."""
        ways = []
        for parent, name in self._names[number] or [(ROOT, b"#%d" % number)]:
            way = [(number, name)]
            while parent != ROOT and all(parent != step for step, _ in way):
                step = parent
                parent, name = next(iter(self._names[step]), (ROOT, b"#%d" % step))
                way.append((step, name))
            ways.append(way[::-1])
        return ways
