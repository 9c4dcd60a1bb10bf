"""The keys and values of the file tree. All that belongs to one inode lies together."""

import os
import struct
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import msgspec

from keylessfs.store.errors import Damaged

T = TypeVar("T")

ROOT = 1
NAME_MAX = 255
SIZE_MAX = (1 << 63) - 1
FRAME = 128 << 10
"""The most file data that is compressed as one piece."""

INODE, XATTR, ENTRY, NAME, UNFINISHED, EXTENT = b"a", b"b", b"e", b"n", b"o", b"x"
NUMBERED = struct.Struct(">QcQ")
_PREFIX = struct.Struct(">Qc")
key = _PREFIX.pack


class Inode(msgspec.Struct, array_like=True, gc=False):
    mode: int
    uid: int
    gid: int
    links: int
    generation: int
    atime: int
    mtime: int
    ctime: int
    size: int = 0
    """Of a file or a symlink's target, in bytes; of a directory, in entries."""
    allocated: int = 0
    xattrs: int = 0
    """The bytes that its extended attributes take."""
    trimming: bool = False
    """Extents beyond the size are still being removed."""
    device: int = 0
    parent: int = 0
    cookie: int = 0
    """The last one that a directory gave to an entry."""
    target: bytes = b""
    entry: int = 0
    """The cookie of its name in `parent`. Only a hint, as `parent` is for all but a directory."""

    def __repr__(self) -> str:
        return "<inode>"


class Extent(msgspec.Struct, array_like=True, gc=False):
    """`length` bytes of a file, up to the offset in its key."""

    length: int
    pack: int
    offset: int
    stored: int = 0
    """If not 0, the length of a zstd frame at `offset`, of which `skip` bytes come first."""
    skip: int = 0

    def part(self, low: int, high: int) -> "Extent":
        if self.stored:
            return Extent(high - low, self.pack, self.offset, self.stored, self.skip + low)
        return Extent(high - low, self.pack, self.offset + low)


class Sealed(Extent, array_like=True, gc=False):
    """An extent of a chunk. `part` drops the seal, as all must that changes the content."""

    seal: bytes = b""
    shared_at: int = 0
    """If it was taken over from another file, the pack that was open then."""

    @property
    def written_at(self) -> int:
        """The pack that was open when the file got these bytes, or when gc last moved them."""
        return max(self.pack, self.shared_at)


class Caller(NamedTuple):
    uid: int
    gid: int
    umask: int = 0


def _parser(record: type[T]) -> Callable[[bytes], T]:
    decode = msgspec.msgpack.Decoder(record).decode

    def parse(value: bytes) -> T:
        try:
            return decode(value)
        except (msgspec.MsgspecError, UnicodeDecodeError, RecursionError):
            raise Damaged("a record of the file tree is malformed") from None

    return parse


parse_inode = _parser(Inode)
parse_extent = _parser(Extent)
parse_sealed = _parser(Sealed)
parse_name: Callable[[bytes], tuple[int, int]] = _parser(tuple[int, int])
"""(inode, cookie)"""
parse_entry: Callable[[bytes], tuple[int, bytes]] = _parser(tuple[int, bytes])
"""(inode, name)"""


def span(number: int, kind: bytes) -> tuple[bytes, bytes]:
    """The range of an inode's keys of one kind."""
    return key(number, kind), key(number, bytes([kind[0] + 1]))


def split_key(stored: bytes) -> tuple[int, bytes, bytes]:
    return int.from_bytes(stored[:8]), stored[8:9], stored[9:]


def refusal(code: int) -> OSError:
    return OSError(code, os.strerror(code))
