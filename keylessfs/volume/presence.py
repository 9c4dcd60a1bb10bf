"""Tell whether a process lives that /proc does not show, such as one in another container.

Each writer locks one byte of a file in the state folder. The kernel lets go of it when they end.
"""

import fcntl
import functools
import os
import struct
import sys
from pathlib import Path

_NAME = "writers"
_LOCK = struct.Struct("hhqqi4x")


def _identity(file: int) -> str:
    status = os.fstat(file)
    return f"{status.st_dev}:{status.st_ino}"


def _lock(file: int, command: int, offset: int) -> int:
    reply = fcntl.fcntl(file, command, _LOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, offset, 1, 0))
    return int(_LOCK.unpack(reply)[0])


@functools.cache
def announce(folder: Path, _pid: int) -> str:
    """Names a lock that lasts as long as this process. Empty if none can be had."""
    if sys.platform != "linux":
        return ""
    offset = int.from_bytes(os.urandom(7))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        file = os.open(folder / _NAME, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError:
        return ""  # the lease's end then decides
    try:
        _lock(file, fcntl.F_OFD_SETLK, offset)
    except OSError:
        os.close(file)
        return ""
    return f"{_identity(file)}:{offset}"


def has_lapsed(folder: Path, lock: str) -> bool:
    """For a lock that was taken since this kernel booted. False if that can't be told."""
    identity, _, offset = lock.rpartition(":")
    if sys.platform != "linux" or not (offset.isdecimal() and int(offset) < 1 << 56):
        return False
    try:
        with open(folder / _NAME, "rb") as file:
            # A copy of the folder has none of the locks.
            same = _identity(file.fileno()) == identity
            return same and _lock(file.fileno(), fcntl.F_OFD_GETLK, int(offset)) == fcntl.F_UNLCK
    except OSError:
        return False
