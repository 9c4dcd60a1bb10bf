"""The volume through its mount, with the same names as without one."""

import os
from contextlib import AbstractAsyncContextManager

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
        """Within the block, no other put or fsspec gives that name to a file."""
        return self._locks.holding(name)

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
