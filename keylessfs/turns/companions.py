"""Keep a program whose database has been taken over away from the files that go with it.

SQLite deletes and rewrites these by name, trusting a lock on the database that no longer means
anything. By then they may hold the commits of another machine.
"""

import errno
import re

from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.records import refusal
from keylessfs.turns.open_files import OpenFiles

_SUFFIXES = b"wal", b"shm", b"journal"
_SUPER_JOURNAL = re.compile(rb"mj[0-9A-F]{9}")


async def guard_name(files: OpenFiles, filesystem: Filesystem, parent: int, name: bytes) -> None:
    """In a turn, before a name is made or deleted."""
    database, _, suffix = name.rpartition(b"-")
    if database and suffix in _SUFFIXES:
        number = await filesystem.run(filesystem.directories.named, parent, database)
        if number is not None and await files.has_lapsed_handle(filesystem, number):
            raise refusal(errno.EIO)
    elif database and _SUPER_JOURNAL.fullmatch(suffix):
        # Its deletion commits a transaction over several databases, of which it names only one.
        for claimed in list(files.claimed.values()):
            await files.stands(filesystem, claimed)
        if files.lapsed:
            raise refusal(errno.EIO)


async def guard_file(files: OpenFiles, filesystem: Filesystem, number: int) -> None:
    """In a turn, before a file is opened for writing or truncated."""
    if not (files.lapsed or files.claimed):
        return
    inode = await filesystem.stat(number)
    if inode.entry:
        names = filesystem.directories.names
        for _, found, name in await filesystem.run(names, inode.parent, inode.entry - 1, 1):
            if found == number:
                await guard_name(files, filesystem, inode.parent, name)
