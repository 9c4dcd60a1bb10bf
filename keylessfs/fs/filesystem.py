"""The filesystem's operations, by inode number. Refusals are `OSError`s with the usual errno.

Permissions are the caller's to check, as the kernel does for a mount.
"""

import errno
import logging
import stat
from collections import Counter
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

from keylessfs.backends import Backend, Bytes
from keylessfs.errors import Error
from keylessfs.fs import attributes
from keylessfs.fs.attributes import Change
from keylessfs.fs.dedup.deduplicator import Deduplicator
from keylessfs.fs.directories import Directories
from keylessfs.fs.extents import Extents
from keylessfs.fs.inodes import Inodes
from keylessfs.fs.pins import Pins
from keylessfs.fs.reading import OpenFile, Reading
from keylessfs.fs.reaper import Reaper
from keylessfs.fs.records import INODE, ROOT, Caller, Inode, key, refusal
from keylessfs.fs.xattrs import Xattrs
from keylessfs.schemes.base import Scheme
from keylessfs.store.errors import Unreadable
from keylessfs.store.records import encode
from keylessfs.tasks import tasks
from keylessfs.volume.creation import create_volume
from keylessfs.volume.opening import open_volume
from keylessfs.volume.records import Usage
from keylessfs.volume.settings import Settings
from keylessfs.volume.tree.node import Node
from keylessfs.volume.volume import Volume

log = logging.getLogger(__name__)

_WRITE_STEP = 1 << 20


class Filesystem:
    def __init__(self, volume: Volume) -> None:
        self.volume = volume
        self.inodes = Inodes(volume)
        self.directories = Directories(self.inodes)
        self.extents = Extents(self.inodes)
        self.dedup = Deduplicator(volume, self.extents)
        self.xattrs = Xattrs(self.inodes)
        self.reaper = Reaper(self.inodes, self.extents)
        self.run = volume.run
        reading = Reading(self.inodes, self.extents)
        self.read, self.read_extent = reading.read, reading.read_extent
        self.expect_whole = reading.expect
        self.sync = volume.sync
        self._held: dict[int, Counter[int]] = {}
        """The generations under which a reader has each inode number open."""

    async def stat(self, number: int) -> Inode:
        inode = await self.run(self.inodes.get, number)
        if self._is_reused(number, inode):
            raise refusal(errno.ESTALE)  # the kernel would end the open file at this one's size
        return inode

    def _is_reused(self, number: int, inode: Inode) -> bool:
        """A reader may have seen a commit that was then given up, with the numbers that it used."""
        return number in self._held and inode.generation not in self._held[number]

    async def lookup(self, parent: int, name: bytes) -> tuple[int, Inode] | None:
        found = await self.run(self.directories.lookup, parent, name)
        if found and self._is_reused(*found):
            del self._held[found[0]]  # told of the new generation, the kernel fails the old file
        return found

    async def resolve(self, path: bytes) -> tuple[int, Inode]:
        """Follow a path from the root. Symlinks are not followed."""
        number, inode = ROOT, await self.stat(ROOT)
        for name in filter(None, path.split(b"/")):
            if not stat.S_ISDIR(inode.mode):
                raise refusal(errno.ENOTDIR)
            found = await self.lookup(number, name)
            if found is None:
                raise refusal(errno.ENOENT)
            number, inode = found
        return number, inode

    async def entries(self, parent: int) -> AsyncIterator[tuple[bytes, int]]:
        """(name, inode number) of all in a directory, oldest first."""
        cookie = 0
        while page := await self.run(self.directories.names, parent, cookie, 512):
            for _, number, name in page:
                yield name, number
            cookie = page[-1][0]

    async def create(
        self,
        parent: int,
        name: bytes,
        mode: int,
        caller: Caller,
        device: int = 0,
        target: bytes = b"",
    ) -> tuple[int, Inode]:
        """Make an inode of the kind that `mode` says."""
        return await self.run(self.directories.create, parent, name, mode, caller, device, target)

    async def link(self, number: int, parent: int, name: bytes) -> Inode:
        return await self.run(self.directories.link, number, parent, name)

    async def unlink(self, parent: int, name: bytes) -> None:
        try:
            await self.run(self.directories.remove, parent, name, False)
        except Unreadable:
            if (number := await self.lost_inode(parent, name)) is None:
                raise
            await self.run(self.directories.remove_name, parent, name, number)

    async def lost_inode(self, parent: int, name: bytes) -> int | None:
        """The number that a name leads to, if its inode can't be read with every backend there."""
        number = await self.run(self.directories.named, parent, name)
        try:
            if number is not None:
                await self.stat(number)
        except Unreadable:
            if self.volume.writable and not self.volume.maintenance.absent_members():
                return number
        return None

    async def rmdir(self, parent: int, name: bytes) -> None:
        await self.run(self.directories.remove, parent, name, True)

    async def rename(self, parent: int, name: bytes, to: int, new: bytes, flags: int = 0) -> None:
        await self.run(self.directories.rename, parent, name, to, new, flags)

    async def change(self, number: int, change: Change) -> Inode:
        if change.size is None:
            await self.dedup.finish(number)  # a copy ends with setting its mode and times
        inode = await self.run(attributes.apply, self.inodes, self.extents, number, change)
        if inode.trimming:
            # The kernel remembers the count of blocks that it is told, so that must be final.
            # The change itself stands even if this fails, and the reaper reports and retries.
            with suppress(Error):
                return await self.extents.finish_trimming(number)
        return inode

    async def open(self, number: int) -> OpenFile:
        """The file lives on, even unlinked, until it is closed."""
        return self.hold(number, await self.stat(number))

    def hold(self, number: int, inode: Inode) -> OpenFile:
        self.inodes.pin(number)
        if not self.volume.writable:
            self._held.setdefault(number, Counter())[inode.generation] += 1
        return OpenFile(number, inode.generation)

    def close(self, file: OpenFile) -> None:
        self.inodes.unpin(file.number)
        if held := self._held.get(file.number):
            held -= Counter([file.generation])
            if not held:
                del self._held[file.number]

    async def write(self, number: int, offset: int, data: Bytes) -> int:
        """Gives the length written, which is short only if an error met the rest."""
        view, done = memoryview(data), 0
        while done < len(view):
            try:
                part = view[done : done + _WRITE_STEP]
                done += await self.dedup.write(number, offset + done, part)
            except (Error, OSError):
                if not done:
                    raise
                break
        return done

    async def get_xattr(self, number: int, name: bytes) -> bytes | None:
        return await self.run(self.xattrs.get, number, name)

    async def list_xattrs(self, number: int) -> list[bytes]:
        return await self.run(self.xattrs.names, number)

    async def set_xattr(
        self, number: int, name: bytes, value: bytes | None, *, keep_setgid: bool = True
    ) -> None:
        await self.run(self.xattrs.set, number, name, value, keep_setgid)


async def create_filesystem(
    backends: Sequence[Backend], scheme: Scheme, owner: Caller, settings: Settings
) -> bytes:
    """Make a volume that holds an empty root directory, and give its id."""
    now = settings.host.now()
    root = Inode(stat.S_IFDIR | 0o755, owner.uid, owner.gid, 2, 0, now, now, now, parent=ROOT)
    tree = Node(0, [key(ROOT, INODE)], [encode(root)])
    return await create_volume(backends, scheme, tree, Usage(ROOT + 1, 1), settings)


@asynccontextmanager
async def run_filesystem(volume: Volume, pins: Pins | None = None) -> AsyncIterator[Filesystem]:
    """Given `pins`, what they hold outlives the block."""
    filesystem = Filesystem(volume)
    filesystem.inodes.pins = pins or filesystem.inodes.pins
    if not volume.writable:
        yield filesystem
        return
    volume.use_buffer(filesystem.dedup)
    async with tasks() as nursery:
        nursery.start_soon(filesystem.reaper.run)
        yield filesystem
    if pins is None:
        filesystem.inodes.pins.clear()
    try:
        await filesystem.reaper.drain()
    except Error as error:
        log.warning("the space of deleted files is left for the next mount to free: %s", error)


@asynccontextmanager
async def open_filesystem(
    backends: Sequence[Backend], settings: Settings
) -> AsyncIterator[Filesystem]:
    """Leaving the block commits everything, or raises."""
    async with open_volume(backends, settings) as volume, run_filesystem(volume) as filesystem:
        yield filesystem
