"""One method for each FUSE request. The kernel checks permissions and takes locks itself."""

import errno
import itertools
import os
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
from keylessfs.fs import acl, snapshot_folder
from keylessfs.fs.attributes import Change
from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.reading import OpenFile
from keylessfs.fs.records import NAME_MAX, ROOT, Caller, Inode
from keylessfs.fs.snapshot_folder import FOLDER, STRIDE, SnapshotFolder
from keylessfs.mount.replies import BLOCK, Clock, attributes, bare, handler
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.volume.tree.blocked import Blocked

_FOR_EVER = 86400.0
_IN_SNAPSHOT = 1.0
"""Nothing in a snapshot changes, but it may be deleted."""
_ENTRIES_A_STEP = 32
_INODES = 1 << 32


@dataclass(slots=True)
class _Listing:
    number: int
    last: int | None = None
    """The newest cookie when it began. Else one that makes a file for each entry never ends."""
    snapshots: list[tuple[bytes, int]] | None = None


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
        self._snapshots = SnapshotFolder(filesystem)
        self._past_files: dict[int, tuple[Filesystem, OpenFile]] = {}

    async def _find(self, inode: int) -> tuple[Filesystem, int]:
        """The present or the snapshot that a kernel's inode is in, and its number there."""
        if inode < STRIDE:
            return self._fs, inode
        return await self._snapshots.filesystem(inode - inode % STRIDE), inode % STRIDE

    async def _stat(self, inode: int) -> Inode:
        if inode == FOLDER:
            return await self._snapshots.stat()
        fs, number = await self._find(inode)
        return await fs.stat(number)

    def _timeout(self, inode: int = ROOT) -> float:
        if inode >= STRIDE:
            return _IN_SNAPSHOT
        # A writer sees every change itself. What a reader tells the kernel runs out before its
        # next look at the backends, so the kernel never holds parts of two commits.
        return _FOR_EVER if self._writer else max(0.0, self._volume.fresh_for - 0.02)

    def _entry(self, number: int, inode: Inode) -> EntryAttributes:
        self._count(number, entry := attributes(number, inode, self._timeout()))
        return entry

    def _count(self, number: int, entry: EntryAttributes) -> None:
        """Every entry that the kernel is given counts, until it forgets the inode."""
        self._fs.inodes.pin(number)

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, count in inode_list:
            self._fs.inodes.unpin(number, count)

    @handler
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        if parent_inode >= STRIDE:
            return await self._lookup_past(parent_inode, name)
        try:
            found = await self._fs.lookup(parent_inode, name)
        except Unreadable:
            if (number := await self._fs.lost_inode(parent_inode, name)) is None:
                raise
            # The kernel unlinks only what it has looked up. All else asks again, and gets EIO.
            self._fs.inodes.pin(number)
            return bare(number, stat.S_IFREG)
        if found:
            return self._entry(*found)
        if parent_inode == ROOT and name == snapshot_folder.NAME:
            return attributes(FOLDER, await self._snapshots.stat(), 0)
        return bare(0, 0, self._timeout())

    async def _lookup_past(self, parent: int, name: bytes) -> EntryAttributes:
        if parent == FOLDER:
            found = await self._snapshots.lookup(name)
            if found and found[0] == ROOT:
                return self._entry(*found)
            return attributes(*found, 0) if found else bare(0, 0)
        fs, number = await self._find(parent)
        if number == ROOT and name == b"..":
            return attributes(FOLDER, await self._snapshots.stat(), 0)
        if found := await fs.lookup(number, name):
            return attributes(parent - number + found[0], found[1], _IN_SNAPSHOT)
        return bare(0, 0, _IN_SNAPSHOT)

    @handler
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        return attributes(inode, await self._stat(inode), self._timeout(inode))

    @handler
    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        _require_present(inode)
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
        return (await self._stat(inode)).target

    @handler
    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._entry(
            *await self._fs.create(_require_present(parent_inode), name, mode, _caller(ctx), rdev)
        )

    @handler
    async def mkdir(
        self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._entry(
            *await self._fs.create(_require_present(parent_inode), name, mode, _caller(ctx))
        )

    @handler
    async def symlink(
        self, parent_inode: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        mode = stat.S_IFLNK | 0o777
        return self._entry(
            *await self._fs.create(
                _require_present(parent_inode), name, mode, _caller(ctx), 0, target
            )
        )

    @handler
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        number, inode = await self._fs.create(
            _require_present(parent_inode), name, mode, _caller(ctx)
        )
        return self._opened(self._fs.hold(number, inode)), self._entry(number, inode)

    @handler
    async def link(
        self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        _require_present(new_parent_inode)
        if inode >= STRIDE:
            raise FUSEError(errno.EXDEV)
        return self._entry(inode, await self._fs.link(inode, new_parent_inode, new_name))

    @handler
    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.unlink(_require_present(parent_inode), name)

    @handler
    async def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.rmdir(_require_present(parent_inode), name)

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
        _require_present(max(parent_inode_old, parent_inode_new))
        await self._fs.rename(parent_inode_old, name_old, parent_inode_new, name_new, flags)

    def _opened(self, file: OpenFile) -> FileInfo:
        handle = FileHandleT(next(self._handles))
        self.files[handle] = file
        return FileInfo(fh=handle, keep_cache=self._writer)

    @handler
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        """O_TRUNC follows as a `setattr`, as was agreed in the handshake."""
        if inode < STRIDE:
            return self._opened(await self._fs.open(inode))
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            raise FUSEError(errno.EROFS)
        fs, number = await self._find(inode)
        handle = FileHandleT(next(self._handles))
        self._past_files[handle] = fs, OpenFile(number, (await fs.stat(number)).generation)
        return FileInfo(fh=handle, keep_cache=True)

    @handler
    async def read(self, fh: int, off: int, size: int) -> Bytes:  # type: ignore[override]
        fs, file = self._past_files.get(fh) or (self._fs, self.files[fh])
        return await fs.read(file, off, size)

    @handler
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        return await self._fs.write(self.files[fh].number, off, buf)

    @handler
    async def release(self, fh: int) -> None:
        if not self._past_files.pop(fh, None):
            file = self.files.pop(fh)
            try:
                await self._fs.dedup.finish(file.number)
            finally:
                self._fs.close(file)

    @handler
    async def fsync(self, fh: int, datasync: bool) -> None:
        if file := self.files.get(fh):
            await self._fs.dedup.finish(file.number, syncing=True)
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
        listing = self._listings[fh]
        if listing.number == FOLDER:
            await self._list_snapshots(listing, start_id, token)
            return
        fs, own = await self._find(listing.number)
        shift = listing.number - own
        if start_id < 2 or listing.last is None:
            directory = await fs.stat(own)
            listing.last = directory.cookie
            above = FOLDER if shift and own == ROOT else shift + directory.parent
            dots = [(1, b".", listing.number), (2, b"..", above)]
            for cookie, name, number in dots[start_id:]:
                _list(token, name, bare(number, stat.S_IFDIR), cookie)
        first = max(start_id, 2)
        after: int | None = first
        while after is not None:
            try:
                entries = await fs.run(
                    fs.directories.names, own, after, _ENTRIES_A_STEP, listing.last
                )
            except Error:
                if after == first:
                    raise
                return  # what is listed and counted must arrive; the next request gets the error
            after = await self._list_entries(token, fs, shift, entries)

    async def _list_snapshots(self, listing: _Listing, start: int, token: ReaddirToken) -> None:
        if not start or listing.snapshots is None:
            listing.snapshots = [(b".", FOLDER), (b"..", ROOT), *await self._snapshots.entries()]
        for cookie, (name, number) in enumerate(listing.snapshots[start:], start + 1):
            if not _list(token, name, bare(number, stat.S_IFDIR), cookie):
                return

    async def _list_entries(
        self, token: ReaddirToken, fs: Filesystem, shift: int, entries: list[tuple[int, int, bytes]]
    ) -> int | None:
        """Gives the cookie to go on from, if there may be room and need for more."""
        inodes, timeout, files = fs.inodes, self._timeout(shift), fs.volume.files
        for cookie, number, name in entries:
            try:
                try:
                    entry = attributes(shift + number, inodes.get(number), timeout)
                except Blocked:
                    entry = attributes(shift + number, await fs.stat(number), self._timeout(shift))
            except (Unreadable, Damaged):
                entry = bare(shift + number, stat.S_IFREG)  # so that its neighbours can be listed
            except OSError:
                continue  # it went while we waited
            if fs.volume.files is not files:
                return cookie - 1
            if not _list(token, name, entry, cookie):
                return None
            if not shift:
                self._count(number, entry)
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
        if inode == FOLDER:
            raise FUSEError(errno.ENODATA)
        fs, number = await self._find(inode)
        value = await fs.get_xattr(number, name)
        if value is None:
            raise FUSEError(errno.ENODATA)
        return value

    @handler
    async def listxattr(self, inode: int, ctx: RequestContext) -> list[bytes]:
        if inode == FOLDER:
            return []
        fs, number = await self._find(inode)
        names = await fs.list_xattrs(number)
        return [name for name in names if ctx.uid == 0 or not name.startswith(b"trusted.")]

    @handler
    async def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        _require_present(inode)
        keep = name != acl.ACCESS or _in_group(ctx, await self._fs.stat(inode))
        await self._fs.set_xattr(inode, name, value, keep_setgid=keep)

    @handler
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._fs.set_xattr(_require_present(inode), name, None)


def _require_present(inode: int) -> int:
    if inode >= STRIDE:
        raise FUSEError(errno.EROFS)
    return inode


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
