"""The volume through its mount, with the same names as without one."""

import os
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from functools import cached_property
from typing import Self

from keylessfs.files.folder import Entry, spare_name
from keylessfs.files.local import LocalFolder
from keylessfs.files.name_locks import NameLocks
from keylessfs.fs import snapshot_folder


class MountedFolder(LocalFolder):
    """`/.snapshots` is the mount's own, and gives way to a real directory of that name."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor)
        self._locks = NameLocks(descriptor)

    def holding(self, name: bytes) -> AbstractAsyncContextManager[None]:
        """Within the block, no other put or fsspec changes what has that name."""
        return self._locks.holding(name)

    @cached_property
    def may_be_shared(self) -> bool:
        """Commands take turns with a shared mount, and never write through it."""
        return False

    async def entry(self, name: bytes) -> Entry | None:
        found = await super().entry(name)
        return None if found and found.identity[1] == snapshot_folder.FOLDER else found

    async def make_folder(self, name: bytes, mode: int) -> None:
        try:
            await super().make_folder(name, mode)
        except FileExistsError:
            if name != snapshot_folder.NAME or await self.entry(name):
                raise
            os.mkdir(spare := spare_name(), mode, dir_fd=self.descriptor)
            await self.rename(spare, self, name)

    async def make_special(self, name: bytes, entry: Entry) -> bool:
        async with self.holding(name):
            return await super().make_special(name, entry)

    async def link(self, name: bytes, origin: Self, old: bytes) -> None:
        async with self.holding(name):
            await super().link(name, origin, old)

    async def remove(self, name: bytes, *, folder: bool) -> None:
        async with self.holding(name):
            await super().remove(name, folder=folder)

    async def rename(self, name: bytes, to: Self, new: bytes) -> None:
        ends = {(os.fstat(x.descriptor).st_ino, each): x for x, each in ((self, name), (to, new))}
        async with AsyncExitStack() as held:
            for end in sorted(ends):  # in one order, or opposite moves would wait for each other
                await held.enter_async_context(ends[end].holding(end[1]))
            await super().rename(name, to, new)
