"""A directory of a volume that this process has open."""

import errno
import os
import stat
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from typing import Self

from keylessfs.backends import Bytes
from keylessfs.files import damaged_reads
from keylessfs.files.folder import (
    Entry,
    Piece,
    Stamp,
    draft_names,
    is_users_xattr,
    spare_name,
    umask,
)
from keylessfs.fs.attributes import Change
from keylessfs.fs.directories import NOREPLACE
from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.records import ROOT, Caller, Inode, refusal


@dataclass
class Opened:
    """What the folders of one open volume share."""

    filesystem: Filesystem
    device: int = 0
    """Of its mount on this machine, so that a file has one identity by either way."""
    turn: int = 0
    """Changes, with `filesystem`, whenever another writer may have come between."""
    drafts: set[tuple[int, bytes]] = field(default_factory=set)
    caller: Caller = field(default_factory=lambda: Caller(os.geteuid(), os.getegid(), umask()))

    async def describe(self, number: int, entry: Entry) -> bool:
        """Owners are kept as far as a mount would allow this user."""
        me, mode, kept = self.caller, entry.mode, True
        uid = entry.uid if me.uid in (0, entry.uid) else None
        gid = entry.gid if me.uid == 0 or entry.gid in (me.gid, *os.getgroups()) else None
        mode &= ~(stat.S_ISUID * (uid is None) | stat.S_ISGID * (gid is None))
        for key, value in entry.xattrs.items():
            try:
                await self.filesystem.set_xattr(number, key, value)
            except OSError:
                kept = False
        change = Change(mode=mode, uid=uid, gid=gid, atime=entry.atime, mtime=entry.mtime)
        await self.filesystem.change(number, change)
        return kept


class StoredFolder:
    def __init__(self, opened: Opened, number: int = ROOT) -> None:
        self._opened = opened
        self._number = number
        self._listed = b"", 0
        """The name last listed, and its inode: the index by name may be what is lost."""

    @property
    def number(self) -> int:
        return self._number

    @property
    def _filesystem(self) -> Filesystem:
        return self._opened.filesystem

    def close(self) -> None:
        """Nothing is held."""

    async def _find(self, name: bytes) -> tuple[int, Inode] | None:
        if name == self._listed[0]:
            return self._listed[1], await self._filesystem.stat(self._listed[1])
        return await self._filesystem.lookup(self._number, name)

    async def _existing(self, name: bytes) -> tuple[int, Inode]:
        if (found := await self._find(name)) is None:
            raise refusal(errno.ENOENT)
        return found

    async def entry(self, name: bytes) -> Entry | None:
        if (found := await self._find(name)) is None:
            return None
        number, inode = found
        return Entry(
            *(inode.mode, inode.uid, inode.gid, inode.atime, inode.mtime),
            size=0 if stat.S_ISDIR(inode.mode) else inode.size,
            links=inode.links,
            identity=(self._opened.device, number),
            device=inode.device,
            target=inode.target,
            ctime=inode.ctime,
        )

    async def enter(self, name: bytes) -> Self:
        number, inode = await self._existing(name)
        if not stat.S_ISDIR(inode.mode):
            raise refusal(errno.ENOTDIR)
        return type(self)(self._opened, number)

    async def names(self) -> AsyncGenerator[bytes, None]:
        try:
            async with aclosing(damaged_reads.names(self._filesystem, self._number)) as found:
                async for self._listed in found:
                    yield self._listed[0]
        finally:
            self._listed = b"", 0

    async def stamps(self, names: list[bytes]) -> list[Stamp | None]:
        stamps: list[Stamp | None] = []
        with suppress(OSError, *damaged_reads.LOST):  # `entry` tells why
            await self._filesystem.run(self._add_stamps, names, stamps)
        return stamps + [None] * (len(names) - len(stamps))

    def _add_stamps(self, names: list[bytes], stamps: list[Stamp | None]) -> None:
        """Goes on from where it last had to wait for a node."""
        for x in self._filesystem.directories.lookup_each(self._number, names[len(stamps) :]):
            if x is not None and x.links == 1 and stat.S_ISREG(x.mode):
                stamps.append(((x.mode, x.uid, x.gid, x.size, x.mtime), x.ctime))
            else:
                stamps.append(None)

    async def xattrs(self, name: bytes) -> dict[bytes, bytes]:
        number, inode = await self._existing(name)
        keys = await self._filesystem.list_xattrs(number) if inode.xattrs else []
        return {key: await self._filesystem.get_xattr(number, key) or b"" for key in keys}

    async def open(self, name: bytes) -> damaged_reads.Version:
        """A regular file. A reader pins nothing, so there is nothing to close."""
        number, inode = await self._existing(name)
        if not stat.S_ISREG(inode.mode):
            raise refusal(errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.EINVAL)
        if not inode.links:
            raise refusal(errno.ESTALE)  # deleted since it was listed, and perhaps emptied
        return damaged_reads.Version(name, number, inode)

    async def pieces(self, name: bytes, *, rescue: bool = False) -> AsyncGenerator[Piece, None]:
        file = await self.open(name)
        async with aclosing(damaged_reads.pieces(self._filesystem, file, rescue=rescue)) as found:
            async for piece in found:
                yield piece

    async def _create(self, name: bytes, mode: int, device: int = 0, target: bytes = b"") -> int:
        caller = self._opened.caller
        return (await self._filesystem.create(self._number, name, mode, caller, device, target))[0]

    async def make_folder(self, name: bytes, mode: int) -> None:
        await self._create(name, stat.S_IFDIR | mode)

    async def finish(self, entry: Entry) -> bool:
        return await self._opened.describe(self._number, entry)

    async def draft(self, name: bytes) -> "StoredDraft":
        drafts = self._opened.drafts
        candidate = next(x for x in draft_names(name) if (self._number, x) not in drafts)
        drafts.add((self._number, candidate))
        with suppress(FileNotFoundError):
            # Whoever wrote it is gone, or finds out in its next turn.
            await self._filesystem.unlink(self._number, candidate)
        mode, caller = stat.S_IFREG | 0o600, self._opened.caller
        made = await self._filesystem.create(self._number, candidate, mode, caller)
        return StoredDraft(self._opened, self._number, candidate, *made)

    async def reopen(self, name: bytes) -> "StoredDraft | None":
        if (found := await self._find(name)) is None or (self._number, name) in self._opened.drafts:
            return None
        self._opened.drafts.add((self._number, name))
        return StoredDraft(self._opened, self._number, name, *found)

    async def _replacing(self, name: bytes, make: Callable[[bytes], Awaitable[object]]) -> None:
        try:
            await make(name)
        except FileExistsError:
            await make(spare := spare_name())
            try:
                await self.rename(spare, self, name)
            finally:
                with suppress(FileNotFoundError):
                    await self.remove(spare, folder=False)

    async def make_special(self, name: bytes, entry: Entry) -> bool:
        await self._replacing(
            name, lambda x: self._create(x, entry.mode, entry.device, entry.target)
        )
        return await self._opened.describe((await self._existing(name))[0], entry)

    async def link(self, name: bytes, origin: Self, old: bytes) -> None:
        number, _ = await origin._existing(old)
        await self._replacing(name, lambda new: self._filesystem.link(number, self._number, new))

    async def remove(self, name: bytes, *, folder: bool) -> None:
        await (self._filesystem.rmdir if folder else self._filesystem.unlink)(self._number, name)

    async def rename(self, name: bytes, to: Self, new: bytes) -> None:
        await self._filesystem.rename(self._number, name, to._number, new)

    async def touch(self, name: bytes) -> None:
        now, (number, _) = self._filesystem.inodes.now(), await self._existing(name)
        await self._filesystem.change(number, Change(atime=now, mtime=now))

    async def count(self) -> int:
        return (await self._filesystem.stat(self._number)).size

    async def describe(self, name: bytes, entry: Entry) -> bool:
        number, _ = await self._existing(name)
        for key in filter(is_users_xattr, (await self.xattrs(name)).keys() - entry.xattrs.keys()):
            await self._filesystem.set_xattr(number, key, None)
        return await self._opened.describe(number, entry)

    async def unlock(self) -> None:
        """Only a mount checks permissions."""

    async def reset(self, entry: Entry) -> None:
        await self._filesystem.change(self._number, Change(atime=entry.atime, mtime=entry.mtime))

    async def is_mount_point(self, name: bytes) -> bool:
        return False


class StoredDraft:
    def __init__(self, opened: Opened, folder: int, name: bytes, number: int, inode: Inode) -> None:
        self._opened, self._checked = opened, opened.turn
        self._folder, self._name, self._number = folder, name, number
        self._size, self._mtime = inode.size, inode.mtime

    @property
    def _filesystem(self) -> Filesystem:
        return self._opened.filesystem

    async def _require_own(self) -> None:
        """Between two turns, another writer of the same file may have removed or resumed it."""
        if self._checked != self._opened.turn:
            found = await self._filesystem.lookup(self._folder, self._name)
            own = self._number, self._size, self._mtime
            if found is None or (found[0], found[1].size, found[1].mtime) != own:
                raise OSError(errno.ESTALE, "another writer replaced it while it was written")
            self._checked = self._opened.turn

    async def extend(self, work: Callable[[Filesystem, int], Awaitable[None]]) -> None:
        """Have `work` add data to the inode."""
        await self._require_own()
        await work(self._filesystem, self._number)
        await self._note_change()

    async def _note_change(self) -> None:
        inode = await self._filesystem.stat(self._number)
        self._size, self._mtime = inode.size, inode.mtime

    async def write(self, offset: int, data: Bytes) -> None:
        await self._require_own()
        view = memoryview(data)
        while view:
            done = await self._filesystem.write(self._number, offset, view)
            view, offset = view[done:], offset + done
            await self._note_change()

    async def finish(self, name: bytes, entry: Entry, *, replace: bool = True) -> bool:
        await self._require_own()
        if self._size != entry.size:
            await self.truncate(entry.size)
        kept = await self._opened.describe(self._number, entry)
        self._mtime = entry.mtime
        flags = 0 if replace else NOREPLACE
        await self._filesystem.rename(self._folder, self._name, self._folder, name, flags)
        self._opened.drafts.discard((self._folder, self._name))
        return kept

    async def set_xattr(self, key: bytes, value: bytes | None) -> None:
        await self._require_own()
        await self._filesystem.set_xattr(self._number, key, value)

    async def truncate(self, size: int) -> None:
        await self._require_own()
        await self._filesystem.change(self._number, Change(size=size))
        await self._note_change()

    def close(self) -> None:
        self._opened.drafts.discard((self._folder, self._name))

    async def discard(self) -> None:
        try:
            await self._require_own()
            await self._filesystem.unlink(self._folder, self._name)
        finally:
            self._opened.drafts.discard((self._folder, self._name))
