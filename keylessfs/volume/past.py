"""A snapshot as a read-only volume, beside the present one and with its caches."""

from collections.abc import Callable
from typing import NoReturn, TypeVar, TypeVarTuple

from keylessfs.volume.errors import NoSnapshot, ReadOnly, Stale
from keylessfs.volume.records import Snapshot
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.volume import Volume

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")


class Past(Volume):
    def __init__(self, present: Volume, name: str, snapshot: Snapshot) -> None:
        super().__init__(present._state)  # noqa: SLF001 (a volume's own)
        self.writable, self.run = False, self._run
        self._name, self._snapshot = name, snapshot
        self._tree = self._state.view.tree_of(snapshot)

    @property
    def files(self) -> Tree:
        view = self._state.view
        if self._tree.nodes is not view.files.nodes:  # a reader has moved to a newer commit
            self._tree = view.tree_of(self._snapshot)
        return self._tree

    def admit(self, size: int = 0, *, frees: bool = False) -> NoReturn:
        raise ReadOnly("a snapshot can't be changed")

    async def _run(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        return await self._state.run(self._while_kept, work, *arguments)

    def _while_kept(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        """gc takes what a deleted snapshot held, and that must not pass for damage."""
        try:
            found = self._state.view.snapshot(self._name)
        except NoSnapshot:
            found = None
        if found != self._snapshot:
            if not (found and found.is_same(self._snapshot)):
                raise Stale("a snapshot was deleted while it was being read")
            self._snapshot, self._tree = found, self._state.view.tree_of(found)
        return work(*arguments)
