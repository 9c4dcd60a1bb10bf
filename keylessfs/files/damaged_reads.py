"""Read a volume's directories and files past the parts that are lost."""

import errno
import logging
import os
from collections.abc import AsyncGenerator

from keylessfs.backends import Bytes
from keylessfs.errors import Error
from keylessfs.files.folder import CHUNK, Piece
from keylessfs.fs.extents import Placed
from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.reading import OpenFile
from keylessfs.fs.records import (
    ENTRY,
    EXTENT,
    NAME,
    NUMBERED,
    Inode,
    parse_entry,
    parse_extent,
    parse_name,
    span,
)
from keylessfs.store.errors import Damaged, Unreadable

log = logging.getLogger(__name__)

LOST = (Unreadable, Damaged)
_GRAIN = 64 << 10
_GONE = "it was replaced, deleted or cut short while it was being read"


async def names(filesystem: Filesystem, number: int) -> AsyncGenerator[tuple[bytes, int], None]:
    """(name, inode number) of all that can be found. Raises after that if some may be lost."""
    cookie = 0
    try:
        while page := await filesystem.run(filesystem.directories.names, number, cookie, 512):
            for _, child, name in page:
                yield name, child
            cookie = page[-1][0]
        return
    except LOST:
        files = filesystem.volume.files
    gaps: list[tuple[bytes, bytes]] = []
    low = NUMBERED.pack(number, ENTRY, cookie + 1)
    async for entries in files.items(low, span(number, ENTRY)[1], gaps):
        for _, value in entries:
            child, name = parse_entry(value)
            yield name, child
    if not gaps:
        return
    # Each entry is stored twice, so the index by name may have what the listing has lost.
    lost: list[tuple[bytes, bytes]] = []
    async for entries in files.items(*span(number, NAME), lost):
        for stored, value in entries:
            child, cookie = parse_name(value)
            listed = NUMBERED.pack(number, ENTRY, cookie)
            if any(max(low, start) <= listed < end for start, end in gaps):
                yield stored[9:], child
    if lost:
        raise Unreadable("a part of this directory's list of names is lost")


class Version:
    """A file as it was when it was opened. A reader moves on to newer commits while it reads."""

    def __init__(self, name: bytes, number: int, inode: Inode) -> None:
        self.open = OpenFile(number, inode.generation)
        self.size = inode.size
        self._name, self._mtime = name, inode.mtime
        self._warned = False

    def require_intact(self, filesystem: Filesystem) -> Inode:
        """The extents of a deleted file look like holes, and an append like any other write."""
        inode = filesystem.inodes.get(self.open.number)
        if inode.generation != self.open.generation or not inode.links or inode.size < self.size:
            raise OSError(errno.ESTALE, _GONE)
        if inode.size == self.size and inode.mtime != self._mtime:
            raise OSError(errno.ESTALE, "it was modified while it was being read")
        if inode.size > self.size and not self._warned:
            self._warned = True
            log.warning(
                "%s has grown while it was being read. Unless it was only appended to, what was "
                "read may have parts of two versions.",
                os.fsdecode(self._name),
            )
        return inode


async def read(filesystem: Filesystem, file: Version, start: int, end: int) -> Bytes:
    """A whole range, up to the size that the file had when it was opened."""
    length = max(min(end, file.size) - start, 0)
    data = await filesystem.read(file.open, start, length)
    await filesystem.run(file.require_intact, filesystem)
    if len(data) < length:
        raise OSError(errno.ESTALE, _GONE)
    return data


async def _filled(
    filesystem: Filesystem, file: Version, errors: list[Error] | None
) -> AsyncGenerator[tuple[int, int], None]:
    """The ranges of a file that are no holes."""

    def within() -> tuple[list[Placed], int] | None:
        if file.require_intact(filesystem).allocated == size <= _GRAIN:
            return None  # it has no hole, and one read will do
        return filesystem.extents.within(number, at, size)

    number, size, at = file.open.number, file.size, 0
    try:
        while at < size:
            if (found := await filesystem.run(within)) is None:
                yield at, size
                return
            extents, known = found
            start = end = at
            for stop, extent in extents:
                if stop - extent.length > end:
                    yield start, end
                    start = stop - extent.length
                end = min(stop, known)
            yield start, end
            at = known
        return
    except LOST as error:
        if errors is None:
            raise
        errors[:] = [error]
    low = NUMBERED.pack(number, EXTENT, at + 1)
    async for entries in filesystem.volume.files.items(low, span(number, EXTENT)[1], []):
        for stored, value in entries:
            stop = int.from_bytes(stored[9:])
            yield max(at, stop - parse_extent(value).length), min(stop, size)


async def pieces(
    filesystem: Filesystem, file: Version, *, rescue: bool
) -> AsyncGenerator[Piece, None]:
    """With `rescue`, an error is raised only after all that can be read."""
    errors: list[Error] = []
    async for at, end in _filled(filesystem, file, errors if rescue else None):
        careful_until = 0
        while at < end:
            step = _GRAIN if at < careful_until else CHUNK
            length = min(step - at % step, end - at)
            try:
                data = await read(filesystem, file, at, at + length)
            except LOST as error:
                if not rescue:
                    raise
                if length > _GRAIN:
                    careful_until = at + length
                    continue
                errors[:] = [error]
            else:
                yield at, data
            at += length
    yield file.size, b""
    if errors:
        raise errors[0]
