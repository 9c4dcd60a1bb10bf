"""Move large ranges past the page cache, which costs more of the processor to fill than a copy.

The kernel caches the file that a share is part of, so to cache the share too would be a waste.
"""

import errno
import fcntl
import os
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_BLOCK = 4096
_LEAST = 256 * 1024


def write(file: int, data: memoryview) -> int:
    """Gives how much went, and leaves the rest to the caller."""
    if len(data) < _LEAST:
        return 0
    source = np.frombuffer(data, np.uint8, len(data) - len(data) % _BLOCK)
    if source.ctypes.data % _BLOCK:
        unaligned, source = source, _aligned(len(source))
        source[:] = unaligned
    return _directly(file, lambda: os.write(file, source.data))


def read(file: int, offset: int, length: int) -> memoryview | None:
    """The whole range, or None if the caller should read it in the usual way."""
    if length < _LEAST:
        return None
    before = offset % _BLOCK
    room = _aligned(-(-(before + length) // _BLOCK) * _BLOCK).data
    done = _directly(file, lambda: os.preadv(file, [room], offset - before))
    return room[before : before + length] if done >= before + length else None


def _aligned(size: int) -> NDArray[np.uint8]:
    room = np.empty(size + _BLOCK, np.uint8)
    return room[-room.ctypes.data % _BLOCK :][:size]


def _directly(file: int, transfer: Callable[[], int]) -> int:
    try:
        fcntl.fcntl(file, fcntl.F_SETFL, os.O_DIRECT)
        return transfer()
    except OSError as error:
        # The filesystem has no direct I/O.
        if error.errno != errno.EINVAL:
            raise
        return 0
    finally:
        fcntl.fcntl(file, fcntl.F_SETFL, 0)
