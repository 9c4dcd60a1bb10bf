"""One method for each FUSE request. The kernel checks permissions and takes locks itself."""

import errno
import itertools
import stat
from collections.abc import Sequence
from dataclasses import dataclass

import pyfuse3
from pyfuse3 import (
    EntryAttributes,
    FileHandleT,
    FileInfo,
    FUSEError,
    ReaddirToken,
    RequestContext,
    SetattrFields,
    StatvfsData,
)

from keylessfs.backends import Bytes
from keylessfs.errors import Error
from keylessfs.fs import acl
from keylessfs.fs.attributes import Change
from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.reading import OpenFile
from keylessfs.fs.records import NAME_MAX, Caller, Inode
from keylessfs.mount.replies import BLOCK, Clock, attributes, bare, handler
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.volume.tree.blocked import Blocked

_FOR_EVER = 86400.0
_ENTRIES_A_STEP = 32
_INODES = 1 << 32


@dataclass(slots=True)
class _Listing:
    number: int
    last: int | None = None
    """The newest cookie when it began. Else one that makes a file for each entry never ends."""


class Operations(pyfuse3.Operations):
    supports_dot_lookup = True
    enable_acl = True

    def __init__(self, filesystem: Filesystem, clock: Clock) -> None:
        super().__init__()
        self._fs = filesystem
        self._volume = filesystem.volume
        self._writer = filesystem.volume.writable
        self._handles = itertools.count(1)
        self.files: dict[int, OpenFile] = {}
        self._listings: dict[int, _Listing] = {}
        self._clock = clock

    def _timeout(self) -> float:
        # A writer sees every change itself. What a reader tells the kernel runs out before its
        # next look at the backends, so the kernel never holds parts of two commits.
        return _FOR_EVER if self._writer else max(0.0, self._volume.fresh_for - 0.02)

    def _entry(self, number: int, inode: Inode) -> EntryAttributes:
        """Every entry that the kernel is given counts, until it forgets the inode."""
        self._fs.inodes.pin(number)
        return attributes(number, inode, self._timeout())

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, count in inode_list:
            self._fs.inodes.unpin(number, count)

    @handler
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        found = await self._fs.lookup(parent_inode, name)
        return self._entry(*found) if found else bare(0, 0, self._timeout())

    @handler
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        return attributes(inode, await self._fs.stat(inode), self._timeout())

    @handler
    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        if fields.update_mtime:
            self._clock.witness(attr.st_mtime_ns)
        change = Change(
            attr.st_mode if fields.update_mode else None,
            attr.st_uid if fields.update_uid else None,
            attr.st_gid if fields.update_gid else None,
            attr.st_size if fields.update_size else None,
            attr.st_atime_ns if fields.update_atime else None,
            attr.st_mtime_ns if fields.update_mtime else None,
        )
        return attributes(inode, await self._fs.change(inode, change), self._timeout())

    @handler
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return (await self._fs.stat(inode)).target

    @handler
    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._entry(*await self._fs.create(parent_inode, name, mode, _caller(ctx), rdev))

    @handler
    async def mkdir(
        self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._entry(*await self._fs.create(parent_inode, name, mode, _caller(ctx)))

    @handler
    async def symlink(
        self, parent_inode: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        mode = stat.S_IFLNK | 0o777
        return self._entry(
            *await self._fs.create(parent_inode, name, mode, _caller(ctx), 0, target)
        )

    @handler
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        number, inode = await self._fs.create(parent_inode, name, mode, _caller(ctx))
        return self._opened(self._fs.hold(number, inode)), self._entry(number, inode)

    @handler
    async def link(
        self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return self._entry(inode, await self._fs.link(inode, new_parent_inode, new_name))

    @handler
    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.unlink(parent_inode, name)

    @handler
    async def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.rmdir(parent_inode, name)

    @handler
    async def rename(
        self,
        parent_inode_old: int,
        name_old: bytes,
        parent_inode_new: int,
        name_new: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        await self._fs.rename(parent_inode_old, name_old, parent_inode_new, name_new, flags)

    def _opened(self, file: OpenFile) -> FileInfo:
        handle = FileHandleT(next(self._handles))
        self.files[handle] = file
        return FileInfo(fh=handle, keep_cache=self._writer)

    @handler
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        """O_TRUNC follows as a `setattr`, as was agreed in the handshake."""
        return self._opened(await self._fs.open(inode))

    @handler
    async def read(self, fh: int, off: int, size: int) -> Bytes:  # type: ignore[override]
        return await self._fs.read(self.files[fh], off, size)

    @handler
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        return await self._fs.write(self.files[fh].number, off, buf)

    @handler
    async def release(self, fh: int) -> None:
        self._fs.close(self.files.pop(fh))

    @handler
    async def fsync(self, fh: int, datasync: bool) -> None:
        await self._fs.sync()

    @handler
    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        await self._fs.sync()

    async def opendir(self, inode: int, ctx: RequestContext) -> FileHandleT:
        handle = FileHandleT(next(self._handles))
        self._listings[handle] = _Listing(inode)
        return handle

    @handler
    async def releasedir(self, fh: int) -> None:
        del self._listings[fh]

    @handler
    async def readdir(self, fh: int, start_id: int, token: ReaddirToken) -> None:
        fs, listing = self._fs, self._listings[fh]
        if start_id < 2 or listing.last is None:
            directory = await fs.stat(listing.number)
            listing.last = directory.cookie
            dots = [(1, b".", listing.number), (2, b"..", directory.parent)]
            for cookie, name, number in dots[start_id:]:
                _list(token, name, bare(number, stat.S_IFDIR), cookie)
        first = max(start_id, 2)
        after: int | None = first
        while after is not None:
            try:
                entries = await fs.run(
                    fs.directories.names, listing.number, after, _ENTRIES_A_STEP, listing.last
                )
            except Error:
                if after == first:
                    raise
                return  # what is listed and counted must arrive; the next request gets the error
            after = await self._list_entries(token, entries)

    async def _list_entries(
        self, token: ReaddirToken, entries: list[tuple[int, int, bytes]]
    ) -> int | None:
        """Gives the cookie to go on from, if there may be room and need for more."""
        inodes, timeout, files = self._fs.inodes, self._timeout(), self._volume.files
        for cookie, number, name in entries:
            try:
                try:
                    entry = attributes(number, inodes.get(number), timeout)
                except Blocked:
                    entry = attributes(number, await self._fs.stat(number), self._timeout())
            except (Unreadable, Damaged):
                entry = bare(number, stat.S_IFREG)  # so that its neighbours can be listed
            except OSError:
                continue  # it went while we waited
            if self._volume.files is not files:
                return cookie - 1
            if not _list(token, name, entry, cookie):
                return None
            inodes.pin(number)
        return entries[-1][0] if len(entries) == _ENTRIES_A_STEP else None

    @handler
    async def statfs(self, ctx: RequestContext) -> StatvfsData:
        free, usage = await self._volume.free_space(), self._volume.usage
        result = StatvfsData()
        result.f_bsize = result.f_frsize = BLOCK
        result.f_bfree = result.f_bavail = free // BLOCK
        result.f_blocks = result.f_bfree + -(-usage.bytes // BLOCK)
        result.f_ffree = result.f_favail = min(_INODES, free // 256)
        result.f_files = result.f_ffree + usage.inodes
        result.f_namemax = NAME_MAX
        return result

    @handler
    async def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        value = await self._fs.get_xattr(inode, name)
        if value is None:
            raise FUSEError(errno.ENODATA)
        return value

    @handler
    async def listxattr(self, inode: int, ctx: RequestContext) -> list[bytes]:
        names = await self._fs.list_xattrs(inode)
        return [name for name in names if ctx.uid == 0 or not name.startswith(b"trusted.")]

    @handler
    async def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        keep = name != acl.ACCESS or _in_group(ctx, await self._fs.stat(inode))
        await self._fs.set_xattr(inode, name, value, keep_setgid=keep)

    @handler
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.set_xattr(inode, name, None)


def _caller(ctx: RequestContext) -> Caller:
    return Caller(ctx.uid, ctx.gid, ctx.umask)


def _list(token: ReaddirToken, name: bytes, entry: EntryAttributes, cookie: int) -> bool:
    return pyfuse3.readdir_reply(token, pyfuse3.FileNameT(name), entry, cookie)


def _in_group(ctx: RequestContext, inode: Inode) -> bool:
    if ctx.uid == 0 or ctx.gid == inode.gid or not inode.mode & stat.S_ISGID:
        return True
    try:
        return inode.gid in pyfuse3.get_sup_groups(ctx.pid)
    except OSError:
        return False  # a process that we can't see gets no benefit of the doubt
