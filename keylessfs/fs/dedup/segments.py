"""The index as it is stored: segments of hints, which are the extents of inode 0."""

import logging
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from keylessfs.errors import Error
from keylessfs.fs.records import EXTENT, FRAME, NUMBERED, Extent, parse_extent, span
from keylessfs.store.errors import Damaged
from keylessfs.store.records import encode
from keylessfs.volume import compression
from keylessfs.volume.volume import Range, Volume

log = logging.getLogger(__name__)

_COLUMNS = ">u4", ">u8", ">u8", ">u4", ">u4"
HINT_SIZE = sum(np.dtype(kind).itemsize for kind in _COLUMNS)


class Hint(NamedTuple):
    """A chunk with this fingerprint once ended at `end` in a file."""

    fingerprint: int
    number: int
    end: int
    length: int
    checksum: int


def pack(hints: list[Hint]) -> bytes:
    # Column by column, since inode numbers and offsets then compress to a byte or three.
    columns = zip(zip(*hints, strict=True), _COLUMNS, strict=True)
    return b"".join(np.array(column, kind).tobytes() for column, kind in columns)


def fingerprints(segment: bytes) -> NDArray[np.uint32]:
    return np.frombuffer(segment, _COLUMNS[0], len(segment) // HINT_SIZE)


def unpack(segment: bytes, only: int | None = None) -> list[Hint]:
    """The hints of a segment, or those with one fingerprint."""
    first = fingerprints(segment)
    rows = slice(None) if only is None else np.flatnonzero(first == only)
    columns, offset = [], 0
    for kind in _COLUMNS:
        column = np.frombuffer(segment, kind, len(first), offset)
        columns.append(column[rows].tolist())
        offset += column.nbytes
    return list(map(Hint, *columns))


def _key(segment: int) -> bytes:
    return NUMBERED.pack(0, EXTENT, (segment + 1) * FRAME)


async def listed(volume: Volume) -> dict[int, Extent]:
    """By number, oldest first."""
    return {
        int.from_bytes(stored[9:]) // FRAME - 1: parse_extent(value)
        async for entries in volume.files.items(*span(0, EXTENT))
        for stored, value in entries
    }


async def read(volume: Volume, segment: int) -> bytes:
    """Empty if it is gone or can't be read."""
    try:
        return await _read(volume, segment)
    except Error as error:
        log.info("part of the index is passed over, which only costs uploads: %s", error)
        return b""


async def _read(volume: Volume, segment: int) -> bytes:
    def locate() -> tuple[Extent, Range | bytes] | None:
        if (value := volume.files.get(_key(segment))) is None:
            return None
        extent = parse_extent(value)
        return extent, volume.locate(extent.pack, extent.offset, extent.stored or extent.length)

    if (found := await volume.run(locate)) is None:
        return b""
    extent, source = found
    data = bytes(await volume.blocks.read(*source)) if isinstance(source, Range) else source
    data = compression.expand(data, FRAME) if extent.stored else data
    if len(data) != extent.length or len(data) % HINT_SIZE:
        raise Damaged("a segment of the index is malformed")
    return data


def write(volume: Volume, segment: int, data: bytes) -> None:
    appender = volume.appender
    frame = compression.squeeze(data) if appender.compresses else None
    extent = Extent(len(data), *appender.append(frame or data), len(frame or b""))
    volume.files.put(_key(segment), encode(extent))


def delete(volume: Volume, segment: int) -> None:
    volume.files.put(_key(segment), None)
