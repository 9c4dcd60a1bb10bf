"""Where a file's bytes are: write them, cut them off, and find them again.

An extent is filed under its end, so one forward scan finds all that a range touches.
"""

import errno
import stat
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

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
    Sealed,
    key,
    parse_extent,
    parse_sealed,
    refusal,
)
from keylessfs.store.records import encode
from keylessfs.volume import compression
from keylessfs.volume.tree.blocked import Blocked
from keylessfs.volume.volume import Appender, ParallelUpload

BATCH = 1024
"""The most extents that one step deals with, so that none holds up the others for long."""

E = TypeVar("E", bound=Extent)
Placed = tuple[int, Extent]
"""An extent, and the offset in the file at which it ends."""


class Write(NamedTuple):
    """A write that has been admitted. It holds only within the step that prepared it."""

    number: int
    inode: Inode
    start: int
    end: int
    old: list[Placed]


class Extents:
    def __init__(self, inodes: Inodes) -> None:
        self._inodes = inodes
        self._volume = inodes.volume

    def within(self, number: int, start: int, end: int) -> tuple[list[Placed], int]:
        """The extents that overlap a range, and up to where that list is complete."""
        if self._volume.buffer.holds(number, start, end):
            raise Blocked(partial(self._flush, number))
        return self._entered(number, start, end, parse_extent)

    async def _flush(self, number: int) -> None:
        self._volume.buffer.flush_file(number)

    def exactly(self, number: int, start: int, end: int) -> list[Sealed] | None:
        """The extents of a range, if they fill it and none reaches outside it."""
        found, _ = self._entered(number, start, end, parse_sealed)
        if not found or found[-1][0] != end or found[0][0] - found[0][1].length != start:
            return None
        extents = [extent for _, extent in found]
        return extents if sum(extent.length for extent in extents) == end - start else None

    def _entered(
        self, number: int, start: int, end: int, parse: Callable[[bytes], E]
    ) -> tuple[list[tuple[int, E]], int]:
        low, high = NUMBERED.pack(number, EXTENT, start + 1), key(number, b"y")
        found: list[tuple[int, E]] = []
        limit = 2
        while low < high:
            entries, low = self._volume.files.page(low, high, limit)
            for stored, value in entries:
                stop, extent = int.from_bytes(stored[9:]), parse(value)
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
        return self.store(self.prepare(number, offset, len(data)), data)

    def prepare(self, number: int, offset: int, length: int) -> Write:
        """All the checks of a write, which change nothing."""
        if offset + length > SIZE_MAX:
            raise refusal(errno.EFBIG)
        self._volume.admit(length)
        inode, end = self.regular(number), offset + length
        old, end = self.within(number, offset, end) if offset < inode.size else ([], end)
        self._volume.files.require_readable(
            NUMBERED.pack(number, EXTENT, offset + 1), NUMBERED.pack(number, EXTENT, end + 1)
        )
        return Write(number, inode, offset, end, old)

    def store(self, write: Write, data: Bytes) -> int:
        number, offset = write.number, write.start
        before = self._volume.files.get(NUMBERED.pack(number, EXTENT, offset)) if offset else None
        previous = [parse_extent(before)] if before else []
        self.account(write)
        self.extend(number, offset, memoryview(data)[: write.end - offset], previous)
        return write.end - offset

    def account(self, write: Write) -> None:
        """Clear the range, and count it as written. The caller gives it extents."""
        number, inode, start, end, old = write
        self._cut(number, inode, old, start, end)
        inode.size = max(inode.size, end)
        inode.allocated += end - start
        inode.mtime = inode.ctime = self._inodes.now()
        self._volume.usage.bytes += end - start
        self._inodes.save(number, inode)

    def extend(self, number: int, offset: int, data: memoryview, run: list[Extent]) -> None:
        """Store data for a cleared range, and add its extents to those that end at `offset`."""
        stop = offset
        for extent in pack_data(self._volume.appender, offset, data):
            start, stop = stop, stop + extent.length
            if _join(run, extent):
                self._put(number, start, None)
            self._put(number, stop, run[-1])

    def place(self, offset: int, pieces: list[memoryview]) -> list[Extent]:
        """Store data for a cleared range. The caller enters its extents within the same step."""
        run: list[Extent] = []
        for data in pieces:
            for extent in pack_data(self._volume.appender, offset, data):
                _join(run, extent)
            offset += len(data)
        return run

    def discard(self, number: int, start: int, extents: list[Extent]) -> None:
        """Remove the extents from `start` on, for bytes that are to come from elsewhere."""
        for extent in extents:
            start += extent.length
            self._put(number, start, None)
            self._volume.usage.garbage += extent.stored or extent.length

    def enter(self, number: int, start: int, extents: list[Sealed]) -> None:
        """For a range that is cleared, or has extents of the same lengths."""
        for extent in extents:
            start += extent.length
            self._put(number, start, extent)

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


def coalesced(extents: list[Placed]) -> list[Placed]:
    """The same bytes in the fewest extents. Chunks that were written in a row also lie in one."""
    runs = extents[:1]
    for stop, extent in extents[1:]:
        end, last = runs[-1]
        if end + extent.length == stop and _adjoins(last, extent):
            runs[-1] = stop, Extent(last.length + extent.length, last.pack, last.offset)
        else:
            runs.append((stop, extent))
    return runs


def _join(run: list[Extent], extent: Extent) -> bool:
    """Add an extent to a run, and say whether it has become part of the last one."""
    if joined := bool(run) and _adjoins(run[-1], extent):
        previous = run.pop()
        extent = Extent(previous.length + extent.length, extent.pack, previous.offset)
    run.append(extent)
    return joined


def pack_data(
    appender: Appender | ParallelUpload, offset: int, data: memoryview
) -> Iterator[Extent]:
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
