"""Let one process at a time replace a name in a directory of a mount, where there are no turns.

Each name has a byte of the directory to lock, so a user's own `flock` is not in the way. But a
directory takes only read locks. So a process sets its lock, and has the name if it finds no other.
"""

import errno
import fcntl
import hashlib
import random
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

_WAIT = 30.0
_LONGEST_PAUSE = 0.01
_FLOCK = struct.Struct("hhqqi0q")


class NameLocks:
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._holders: dict[bytes, trio.lowlevel.Task] = {}
        """The kernel does not tell the users of one descriptor apart."""

    @asynccontextmanager
    async def holding(self, name: bytes) -> AsyncIterator[None]:
        """Its holder may ask for it again."""
        task, deadline = trio.lowlevel.current_task(), trio.current_time() + _WAIT
        if self._holders.get(name) is task:
            yield
            return
        byte = int.from_bytes(hashlib.sha256(name).digest()[:7])
        while name in self._holders or not self._take(byte):
            if trio.current_time() > deadline:
                why = "another process is stuck in replacing it. Resume or end that process"
                raise OSError(errno.EBUSY, why)
            await trio.sleep(random.uniform(0, _LONGEST_PAUSE))
        self._holders[name] = task
        try:
            yield
        finally:
            del self._holders[name]
            self._ask(fcntl.F_OFD_SETLK, fcntl.F_UNLCK, byte)

    def _take(self, byte: int) -> bool:
        self._ask(fcntl.F_OFD_SETLK, fcntl.F_RDLCK, byte)
        if self._ask(fcntl.F_OFD_GETLK, fcntl.F_WRLCK, byte) == fcntl.F_UNLCK:
            return True
        self._ask(fcntl.F_OFD_SETLK, fcntl.F_UNLCK, byte)
        return False

    def _ask(self, command: int, kind: int, byte: int) -> int:
        answer = fcntl.fcntl(self._descriptor, command, _FLOCK.pack(kind, 0, byte, 1, 0))
        return int(_FLOCK.unpack(answer)[0])
