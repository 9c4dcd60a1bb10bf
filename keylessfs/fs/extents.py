"""Where a file's bytes are: write them, cut them off, and find them again.

An extent is filed under its end, so one forward scan finds all that a range touches.
"""

import errno
import stat
from collections.abc import Iterator

import trio

from keylessfs.backends import Bytes
from keylessfs.fs.inodes import Inodes
from keylessfs.fs.records import (
    EXTENT,
    FRAME,
    NUMBERED,
    SIZE_MAX,
    Extent,
    Inode,
    key,
    parse_extent,
    refusal,
)
from keylessfs.store.records import encode
from keylessfs.volume import compression
from keylessfs.volume.tree.blocked import Blocked
from keylessfs.volume.volume import Appender

BATCH = 1024
"""The most extents that one step deals with, so that none holds up the others for long."""

Placed = tuple[int, Extent]
"""An extent, and the offset in the file at which it ends."""


class Extents:
    def __init__(self, inodes: Inodes) -> None:
        self._inodes = inodes
        self._volume = inodes.volume

    def within(self, number: int, start: int, end: int) -> tuple[list[Placed], int]:
        """The extents that overlap a range, and up to where that list is complete."""
        low, high = NUMBERED.pack(number, EXTENT, start + 1), key(number, b"y")
        found: list[Placed] = []
        limit = 2
        while low < high:
            entries, low = self._volume.files.page(low, high, limit)
            for stored, value in entries:
                stop, extent = int.from_bytes(stored[9:]), parse_extent(value)
                if stop - extent.length >= end:
                    return found, end
                found.append((stop, extent))
                if stop >= end or len(found) >= BATCH:
                    return found, min(stop, end)
            limit = min(4 * limit, BATCH)
        return found, end

    def regular(self, number: int) -> Inode:
        inode = self._inodes.get(number)
        if not stat.S_ISREG(inode.mode):
            raise refusal(errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.EINVAL)
        if inode.trimming:
            # The file must not grow back over extents that are still to go.
            raise Blocked(lambda: self.finish_trimming(number))
        return inode

    def _put(self, number: int, stop: int, extent: Extent | None) -> None:
        value = encode(extent) if extent else None
        self._volume.files.put(NUMBERED.pack(number, EXTENT, stop), value)

    def _cut(self, number: int, inode: Inode, old: list[Placed], start: int, end: int) -> None:
        """Take a range out of the extents that overlap it."""
        usage = self._volume.usage
        for stop, extent in old:
            first = stop - extent.length
            if first < start:
                self._put(number, start, extent.part(0, start - first))
            self._put(number, stop, extent.part(end - first, extent.length) if stop > end else None)
            gone = min(stop, end) - max(first, start)
            inode.allocated -= gone
            usage.bytes -= gone
            usage.garbage += min(gone, extent.stored or gone)

    def write(self, number: int, offset: int, data: Bytes) -> int:
        """Gives how many bytes it took: all, unless the range is in very many pieces."""
        if offset + len(data) > SIZE_MAX:
            raise refusal(errno.EFBIG)
        appender = self._volume.admit(len(data))
        inode, end = self.regular(number), offset + len(data)
        old, end = self.within(number, offset, end) if offset < inode.size else ([], end)
        self._volume.files.require_readable(
            NUMBERED.pack(number, EXTENT, offset + 1), NUMBERED.pack(number, EXTENT, end + 1)
        )
        before = self._volume.files.get(NUMBERED.pack(number, EXTENT, offset)) if offset else None
        previous = parse_extent(before) if before else None

        self._cut(number, inode, old, offset, end)
        stop = offset
        for extent in _append(appender, offset, memoryview(data)[: end - offset]):
            start, stop = stop, stop + extent.length
            if previous and _adjoins(previous, extent):
                self._put(number, start, None)
                extent = Extent(previous.length + extent.length, extent.pack, previous.offset)
            self._put(number, stop, extent)
            previous = extent
        inode.size = max(inode.size, end)
        inode.allocated += end - offset
        inode.mtime = inode.ctime = self._inodes.now()
        self._volume.usage.bytes += end - offset
        self._inodes.save(number, inode)
        return end - offset

    def resize(self, number: int, inode: Inode, size: int) -> None:
        """The first write of an operation. The caller saves the inode."""
        if size < inode.size or inode.trimming:
            old, complete = self.within(number, size, SIZE_MAX)
            self._cut(number, inode, old, size, SIZE_MAX)
            if inode.trimming != (complete < SIZE_MAX):
                inode.trimming = not inode.trimming
                self._inodes.mark_unfinished(number, inode.trimming or not inode.links)
                if inode.trimming:
                    self._inodes.condemn(number)
        inode.size = size

    async def finish_trimming(self, number: int) -> Inode:
        while (inode := await self._volume.run(self.trim, number)).trimming:
            await trio.lowlevel.checkpoint()
        return inode

    def trim(self, number: int) -> Inode:
        """Remove one more batch of the extents beyond the size."""
        self._volume.admit(frees=True)
        inode = self._inodes.get(number)
        self.resize(number, inode, inode.size)
        self._inodes.save(number, inode)
        return inode


def _adjoins(left: Extent, right: Extent) -> bool:
    raw = not (left.stored or right.stored)
    return raw and left.pack == right.pack and left.offset + left.length == right.offset


def _append(appender: Appender, offset: int, data: memoryview) -> Iterator[Extent]:
    """Put file data into packs, compressed where that pays."""
    compressing = appender.compresses and compression.looks_compressible(data)
    while data:
        piece = data[: FRAME - offset % FRAME] if compressing else data
        if frame := compressing and compression.squeeze(piece):
            yield Extent(len(piece), *appender.append(frame), len(frame))
        else:
            piece = piece[: appender.room]
            yield Extent(len(piece), *appender.append(piece))
        data, offset = data[len(piece) :], offset + len(piece)
