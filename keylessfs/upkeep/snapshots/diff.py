"""The paths that differ between two states of the file tree."""

import stat
from collections.abc import AsyncIterator, Callable
from typing import Literal, NamedTuple

from keylessfs.errors import Error
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.upkeep.snapshots.changes import Altered, Relinked, changes, same_attributes
from keylessfs.upkeep.snapshots.paths import Paths
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.volume import Volume

Kind = Literal["added", "removed", "modified", "attributes", "renamed"]

_RUN = 50_000
"""The most changes that are held, to be sorted or searched for together."""


class Change(NamedTuple):
    path: bytes
    """A directory's ends with a slash."""
    kind: Kind
    source: bytes = b""
    """Where a renamed directory was."""


def _kind(altered: Altered) -> Kind:
    return "modified" if altered.contents else "attributes"


class _Diff:
    def __init__(self, old: Tree, new: Tree) -> None:
        self._trees = old, new
        self._old, self._new = Paths(old), Paths(new)
        self._nameless: dict[int, Altered] = {}

    async def run(self) -> AsyncIterator[Change]:
        async for each in changes(*self._trees):
            if isinstance(each, Relinked):
                found = [await self._removed(each), await self._added(each)]
            else:
                found = [await self._altered(each)]
            for change in filter(None, found):
                yield change
            if len(self._nameless) >= _RUN:
                async for change in self._search():
                    yield change
        if self._nameless:
            async for change in self._search():
                yield change

    async def _removed(self, entry: Relinked) -> Change | None:
        if not entry.old or await self._new.is_folder(entry.old):
            return None  # a directory that has moved is told of where it arrives
        path = await self._old.of_folder(entry.folder) + entry.name
        is_folder = await self._old.is_folder(entry.old)
        successor = entry.new or await self._new.resolve(path)
        if successor and await self._new.is_folder(successor) == is_folder:
            arrived = is_folder and await self._old.is_folder(successor)
            if not arrived and (entry.new or await self._is_new(path)):
                return None  # `_added` compares the two
        return Change(path + b"/" * is_folder, "removed")

    async def _is_new(self, path: bytes) -> bool:
        """Whether the entry at a path was made since, and did not just move with its directory."""
        above, _, name = path.rpartition(b"/")
        folder = await self._new.resolve(above)
        return await self._old.child(folder, name) != await self._new.child(folder, name)

    async def _added(self, entry: Relinked) -> Change | None:
        if not entry.new:
            return None
        path = await self._new.of_folder(entry.folder) + entry.name
        inode = await self._new.existing(entry.new)
        is_folder = stat.S_ISDIR(inode.mode)
        if is_folder and await self._old.is_folder(entry.new):
            return Change(path + b"/", "renamed", await self._old.of_folder(entry.new))
        former = entry.old or await self._old.resolve(path)
        if not former or await self._old.is_folder(former) != is_folder:
            return Change(path + b"/" * is_folder, "added")
        if not is_folder:
            return Change(path, "modified")
        if await self._new.is_folder(former):
            return Change(path + b"/", "added")
        same = same_attributes(await self._old.existing(former), inode)
        return None if same else Change(path + b"/", "attributes")

    async def _altered(self, altered: Altered) -> Change | None:
        number, inode = altered.number, altered.new
        if stat.S_ISDIR(inode.mode):
            return Change(await self._new.of_folder(number), "attributes")
        if inode.links == 1 and (name := await self._new.hinted_name(number, inode)):
            return await self._in_place(altered, inode.parent, name)
        self._nameless[number] = altered
        return None

    async def _in_place(self, altered: Altered, folder: int, name: bytes) -> Change | None:
        if await self._old.child(folder, name) != altered.number:
            return None  # the name is new, and is told of as such
        return Change(await self._new.of_folder(folder) + name, _kind(altered))

    async def _search(self) -> AsyncIterator[Change]:
        nameless, self._nameless = self._nameless, {}
        links = {number: each.new.links for number, each in nameless.items()}
        async for number, folder, name in self._new.search(links):
            if change := await self._in_place(nameless[number], folder, name):
                yield change


async def _runs(volume: Volume, old: str, new: str | None) -> AsyncIterator[list[Change]]:
    await volume.follow()
    # Both from one moment, since gc may give all the trees new roots.
    frozen = volume.freeze()
    named = [await frozen.snapshot(x) for x in (old, new) if x is not None]
    before, after, *_ = *map(frozen.tree_of, named), frozen.files
    run: list[Change] = []
    async for change in _Diff(before, after).run():
        run.append(change)
        if len(run) >= _RUN:
            yield run
            run = []
    yield run


async def diff(volume: Volume, old: str, new: str | None, show: Callable[[Change], None]) -> None:
    """Without `new`, up to the present. Changes come sorted by path, in runs."""
    begun = False
    while True:
        moves = volume.moves
        try:
            async for run in _runs(volume, old, new):
                for change in sorted(run):
                    begun = True
                    show(change)
            return
        except (Unreadable, Damaged):
            if not await volume.moved_since(moves):
                raise
            if begun:
                raise Error("gc moved what was being compared. Run this again.") from None
