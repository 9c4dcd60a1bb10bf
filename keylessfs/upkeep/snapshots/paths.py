"""From an inode back to its paths, in one state of the file tree."""

import stat
from collections.abc import AsyncIterator

from keylessfs.fs.records import (
    ENTRY,
    INODE,
    NAME,
    NUMBERED,
    ROOT,
    Inode,
    key,
    parse_entry,
    parse_inode,
    parse_name,
    span,
    split_key,
)
from keylessfs.store.errors import Damaged
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.tree.btree import Tree

_MOST_REMEMBERED = 20_000


class Paths:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._folders: dict[int, bytes] = {}

    async def inode(self, number: int) -> Inode | None:
        value = await when_unblocked(self._tree.get, key(number, INODE))
        return None if value is None else parse_inode(value)

    async def existing(self, number: int) -> Inode:
        if (inode := await self.inode(number)) is None:
            raise Damaged(f"inode {number} has a name and no record. `keylessfs fsck` says more.")
        return inode

    async def child(self, folder: int, name: bytes) -> int:
        """0 if there is none."""
        value = await when_unblocked(self._tree.get, key(folder, NAME) + name)
        return parse_name(value)[0] if value else 0

    async def resolve(self, path: bytes) -> int:
        number = ROOT
        for name in filter(None, path.split(b"/")):
            number = number and await self.child(number, name)
        return number

    async def hinted_name(self, number: int, inode: Inode) -> bytes | None:
        """Its name in `inode.parent`, if the inode's own note of that is still true."""
        stored = NUMBERED.pack(inode.parent, ENTRY, inode.entry)
        if value := await when_unblocked(self._tree.get, stored):
            found, name = parse_entry(value)
            return name if found == number else None
        return None

    async def _name_of_folder(self, number: int, inode: Inode) -> bytes:
        if name := await self.hinted_name(number, inode):
            return name
        async for entries in self._tree.items(*span(inode.parent, ENTRY)):
            for found, name in (parse_entry(value) for _, value in entries):
                if found == number:
                    return name
        raise Damaged(f"directory {number} is not in its parent. `keylessfs fsck` says more.")

    async def of_folder(self, number: int) -> bytes:
        """With a slash at each end."""
        if len(self._folders) > _MOST_REMEMBERED:
            self._folders.clear()
        trail: dict[int, bytes] = {}
        while number != ROOT and number not in self._folders:
            if number in trail:
                raise Damaged(f"directory {number} lies in itself. `keylessfs fsck` says more.")
            inode = await self.existing(number)
            trail[number], number = await self._name_of_folder(number, inode), inode.parent
        path = self._folders.get(number, b"/")
        for number, name in reversed(trail.items()):
            path = self._folders[number] = path + name + b"/"
        return path

    async def is_folder(self, number: int) -> bool:
        inode = await self.inode(number)
        return bool(inode and inode.links and stat.S_ISDIR(inode.mode))

    async def search(self, links: dict[int, int]) -> AsyncIterator[tuple[int, int, bytes]]:
        """(inode, directory, name) for so many links of each inode. May read the whole tree."""
        left = sum(links.values())
        async for entries in self._tree.items(key(ROOT, INODE)):
            for stored, value in entries:
                if stored[8:9] == ENTRY and (entry := parse_entry(value))[0] in links:
                    yield entry[0], split_key(stored)[0], entry[1]
                    if not (left := left - 1):
                        return
