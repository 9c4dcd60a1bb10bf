"""Inodes, times and errors in the form that the kernel wants."""

import errno
import functools
import logging
import stat
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, ParamSpec, TypeVar

import pyfuse3
from pyfuse3 import EntryAttributes, FUSEError

from keylessfs.bugs import report_bug
from keylessfs.errors import Error
from keylessfs.fs.records import Inode
from keylessfs.store.errors import NoRoom, Unavailable
from keylessfs.volume.errors import Busy, Fenced, NoTurn, ReadOnly, Stale

P = ParamSpec("P")
T = TypeVar("T")
log = logging.getLogger(__name__)

BLOCK = 4096
_BEST_TRANSFER = 128 << 10
_CLOCK_REALTIME_COARSE = 5
_CODES: list[tuple[type[Error] | tuple[type[Error], ...], int]] = [
    (NoRoom, errno.ENOSPC),
    ((ReadOnly, Unavailable, Fenced), errno.EROFS),
    (Stale, errno.ESTALE),
    ((Busy, NoTurn), errno.EBUSY),
]


class Clock:
    """The time as the kernel stamps it on files: it moves in ticks, and lags the true time.

    `touch` arrives with such a stamp. By any finer clock, a file touched after another was
    written would be the older of the two, and make would draw the wrong conclusion.
    """

    def __init__(self) -> None:
        self._floor = 0

    def now(self) -> int:
        tick = time.clock_gettime_ns(_CLOCK_REALTIME_COARSE)
        if tick >= self._floor:
            return tick
        return min(self._floor, time.time_ns())  # the clock may have been set back

    def witness(self, stamp: int) -> None:
        """Since Linux 6.13 a stamp can lie between two ticks. No later one may be before it."""
        if self._floor < stamp <= time.time_ns():
            self._floor = stamp


def attributes(number: int, inode: Inode, timeout: float) -> EntryAttributes:
    entry = EntryAttributes()
    entry.st_ino = pyfuse3.InodeT(number)
    entry.generation = inode.generation
    entry.entry_timeout = entry.attr_timeout = timeout
    entry.st_mode = mode = pyfuse3.ModeT(inode.mode)
    entry.st_nlink = inode.links
    entry.st_uid = inode.uid
    entry.st_gid = inode.gid
    entry.st_rdev = inode.device
    entry.st_blksize = _BEST_TRANSFER
    if stat.S_ISDIR(mode):
        entry.st_size, entry.st_blocks = BLOCK, BLOCK // 512
    else:
        entry.st_size, entry.st_blocks = inode.size, (inode.allocated + 511) // 512
    entry.st_atime_ns = inode.atime
    entry.st_mtime_ns = inode.mtime
    entry.st_ctime_ns = inode.ctime
    return entry


def bare(number: int, mode: int, timeout: float = 0) -> EntryAttributes:
    """For "." and "..", an inode that can't be read, and with number 0 a name that isn't there."""
    entry = EntryAttributes()
    entry.st_ino, entry.st_mode = pyfuse3.InodeT(number), pyfuse3.ModeT(mode)
    entry.entry_timeout, entry.attr_timeout = timeout, 0
    return entry


@functools.lru_cache(256)
def _log_once(doing: str, cause: str) -> None:
    log.error("%s failed: %s", doing, cause)


def refusal(doing: str, error: Exception) -> FUSEError:
    if isinstance(error, OSError) and error.errno:
        return FUSEError(error.errno)
    if not isinstance(error, Error):
        report_bug(doing, error)
        return FUSEError(errno.EIO)
    _log_once(doing, str(error))
    code = next((code for kinds, code in _CODES if isinstance(error, kinds)), errno.EIO)
    # To fsync, EROFS means "not supported", which programs take for success.
    return FUSEError(errno.EIO if code == errno.EROFS and doing.startswith("fsync") else code)


def handler(method: Callable[P, Awaitable[T]]) -> Callable[P, Coroutine[Any, Any, T]]:
    """Any exception but FUSEError would end pyfuse3's loop, and the mount with it."""

    @functools.wraps(method)
    async def guarded(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return await method(*arguments, **keywords)
        except FUSEError:
            raise
        except Exception as error:
            raise refusal(method.__name__, error) from None

    return guarded
