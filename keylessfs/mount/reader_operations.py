"""The FUSE requests of a read-only mount, whose files change behind the kernel's back."""

from functools import partial

from pyfuse3 import EntryAttributes, FileInfo, RequestContext

from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.snapshot_folder import STRIDE
from keylessfs.mount.kernel_cache import KernelCache
from keylessfs.mount.operations import Operations
from keylessfs.mount.replies import Clock


class ReaderOperations(Operations):
    def __init__(self, filesystem: Filesystem, clock: Clock, cache: KernelCache) -> None:
        super().__init__(filesystem, clock)
        self._cache = cache

    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        return await self._cache.attributes(inode, partial(super().getattr, inode, ctx))

    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        if inode >= STRIDE:
            return await super().open(inode, flags, ctx)
        entry = await super().getattr(inode, ctx)
        info = await super().open(inode, flags, ctx)
        self._cache.opened(inode, entry)
        return info

    async def release(self, fh: int) -> None:
        if file := self.files.get(fh):
            self._cache.closed(file.number)
        await super().release(fh)
