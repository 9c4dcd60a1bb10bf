"""What a copy needs of a directory, whether that is on a disk, in a volume or in the inbox."""

import hashlib
import itertools
import os
import stat
import time
from collections.abc import AsyncGenerator, Iterator
from dataclasses import dataclass, field
from typing import Protocol, Self

from keylessfs.backends import Bytes

CHUNK = 1 << 20

Identity = tuple[int, int]
"""A device, and an inode number."""
Route = tuple[bytes, ...]
"""The names that lead from one directory down to another."""
Piece = tuple[int, Bytes]
"""An offset, and the bytes there. Gaps are holes, and the last piece ends where the file does."""
Stamp = tuple[tuple[int, int, int, int, int], int]
"""A file's mode, owner, group, size and mtime; and its ctime."""


@dataclass(slots=True)
class Entry:
    mode: int
    uid: int
    gid: int
    atime: int
    mtime: int
    size: int = 0
    links: int = 1
    identity: Identity = (0, 0)
    device: int = 0
    target: bytes = b""
    xattrs: dict[bytes, bytes] = field(default_factory=dict)
    ctime: int = 0

    @property
    def is_folder(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)

    @property
    def is_symlink(self) -> bool:
        return stat.S_ISLNK(self.mode)


class Draft(Protocol):
    """A file that gets its name only once it is whole."""

    async def write(self, offset: int, data: Bytes) -> None: ...

    async def finish(self, name: bytes, entry: Entry, *, replace: bool = True) -> bool:
        """Gives whether every extended attribute could be kept, as do the like methods below."""

    async def discard(self) -> None: ...


class Sink(Protocol):
    """Names are single components, and no method follows a symlink."""

    async def entry(self, name: bytes) -> Entry | None: ...

    async def enter(self, name: bytes) -> Self: ...

    async def make_folder(self, name: bytes, mode: int) -> None: ...

    async def finish(self, entry: Entry) -> bool:
        """Give this directory its owner, mode, times and extended attributes."""

    async def draft(self, name: bytes) -> Draft: ...

    async def make_special(self, name: bytes, entry: Entry) -> bool: ...

    async def link(self, name: bytes, origin: Self, old: bytes) -> None: ...

    def close(self) -> None: ...


class Folder(Sink, Protocol):
    """`names` and `pieces` give all that can be read, and only then raise for the rest."""

    def names(self) -> AsyncGenerator[bytes, None]: ...

    def pieces(self, name: bytes, *, rescue: bool = False) -> AsyncGenerator[Piece, None]: ...

    async def stamps(self, names: list[bytes]) -> list[Stamp | None]:
        """None for all but regular files of one link, and for what can't be looked at."""

    async def xattrs(self, name: bytes) -> dict[bytes, bytes]: ...

    async def remove(self, name: bytes, *, folder: bool) -> None: ...

    async def rename(self, name: bytes, to: Self, new: bytes) -> None: ...

    async def touch(self, name: bytes) -> None: ...

    async def count(self) -> int:
        """How many names it has."""

    async def describe(self, name: bytes, entry: Entry) -> bool:
        """Give a file or directory these attributes, and no other extended ones of a user's."""

    async def unlock(self) -> None:
        """Let its owner change what is in this directory, whatever its mode."""

    async def reset(self, entry: Entry) -> None:
        """Put back the mode and times that this directory had."""

    async def is_mount_point(self, name: bytes) -> bool: ...


def is_users_xattr(key: bytes) -> bool:
    """The others, such as security labels, are given by the system that holds the file."""
    return key.startswith((b"user.", b"system.posix_acl_"))


def draft_names(name: bytes) -> Iterator[bytes]:
    """The same for each run, so that one which was killed is tidied up by the next."""
    digest = hashlib.sha256(name).hexdigest()[:16].encode()
    return (b".keylessfs-%s-%d.part" % (digest, number) for number in itertools.count())


def spare_name() -> bytes:
    return b".keylessfs-%s.part" % os.urandom(12).hex().encode()


def umask() -> int:
    """Read where possible, because setting it to find out would disturb other threads."""
    try:
        with open("/proc/self/status", "rb") as status:
            return next(int(line.split()[1], 8) for line in status if line.startswith(b"Umask:"))
    except (OSError, StopIteration):
        mask = os.umask(0o077)
        os.umask(mask)
        return mask


def new_entry(old: Entry | None) -> Entry:
    """For new contents: a file that is replaced hands on its owner and permissions."""
    now = time.time_ns()
    if old and old.is_file:
        return Entry(old.mode & ~(stat.S_ISUID | stat.S_ISGID), old.uid, old.gid, now, now)
    return Entry(stat.S_IFREG | 0o666 & ~umask(), os.geteuid(), os.getegid(), now, now)
