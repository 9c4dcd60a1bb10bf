"""Recently read files, kept open so that the event loop can read them without a thread hop."""

import errno
import os
import resource
import threading
import time
import weakref
from contextlib import suppress
from dataclasses import dataclass

_IDLE_SECONDS = 2.0
_MOST_FILES = 1024
_SPIN_SECONDS = 600e-6
_MOST_CREDIT = 32
_SPIN_AGAIN_AFTER = 64
_UNSUPPORTED = (errno.EOPNOTSUPP, errno.ENOSYS)

_everyone: "weakref.WeakSet[DescriptorCache]" = weakref.WeakSet()


@dataclass(slots=True)
class _File:
    descriptor: int
    size: int
    used: bool = True


class DescriptorCache:
    """`peek` and `close` never wait for the disk. The other methods are for worker threads."""

    def __init__(self) -> None:
        # Goes up whenever an object is replaced or deleted.
        self.generation = 0
        self._files: dict[str, _File] = {}
        # Held while a descriptor is read, so that its number can't be closed and reused meanwhile.
        self._lock = threading.Lock()
        self._closed = threading.Event()
        self._reaping = False
        self._supported = hasattr(os, "RWF_NOWAIT")
        self._credit = _MOST_CREDIT
        _everyone.add(self)

    def __contains__(self, name: str) -> bool:
        return name in self._files

    def keep(self, name: str, descriptor: int, size: int, generation: int) -> None:
        """Take over a descriptor that was opened at `generation`."""
        file = _File(descriptor, size)
        allowed, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        limit = min(_MOST_FILES, allowed // 2 // len(_everyone))
        surplus = []
        with self._lock:
            if generation != self.generation or self._closed.is_set() or not self._supported:
                surplus.append(file)
            else:
                if name in self._files:
                    surplus.append(self._files.pop(name))
                self._files[name] = file
                while len(self._files) > limit:
                    surplus.append(self._files.pop(next(iter(self._files))))
                if not self._reaping:
                    threading.Thread(target=self._reap, name="close idle", daemon=True).start()
                    self._reaping = True
        _close(surplus)

    def forget(self, name: str) -> None:
        with self._lock:
            self.generation += 1
            file = self._files.pop(name, None)
        if file is not None:
            _close([file])

    def peek(self, name: str, offset: int, length: int) -> bytearray | None:
        with self._lock:
            file = self._files.get(name)
            if file is None or not self._supported or self._closed.is_set():
                return None
            file.used = True
            buffer = bytearray(max(0, min(length, file.size - offset)))
            try:
                if not buffer or _fill(file, buffer, offset) or self._spin(file, buffer, offset):
                    return buffer
            except OSError as error:
                # The caller falls back on `get`, which reports a real failure.
                self._supported = error.errno not in _UNSUPPORTED
            return None

    def start(self, name: str, offset: int, length: int) -> bool:
        """Set the disk reading a range. False if the file should be opened first."""
        with self._lock:
            file = self._files.get(name)
            if file is None or not self._supported:
                return not self._supported
            with suppress(OSError):  # `peek` meets the same error, and deals with it
                _fill(file, bytearray(length), offset)
            return True

    def close(self) -> None:
        self._closed.set()

    def _spin(self, file: _File, buffer: bytearray, offset: int) -> bool:
        """The miss has started the read, and a fast disk ends it sooner than a thread wakes."""
        if self._credit <= 0:
            self._credit = 1 if self._credit <= -_SPIN_AGAIN_AFTER else self._credit - 1
            return False
        deadline = time.perf_counter() + _SPIN_SECONDS
        while time.perf_counter() < deadline:
            if _fill(file, buffer, offset):
                self._credit = min(self._credit + 2, _MOST_CREDIT)
                return True
        self._credit -= 1
        return False

    def _reap(self) -> None:
        """An open file keeps its disk from being unmounted, so none stays open for long."""
        reaping = True
        while reaping:
            closed = self._closed.wait(_IDLE_SECONDS)
            with self._lock:
                names = [name for name, file in self._files.items() if closed or not file.used]
                idle = [self._files.pop(name) for name in names]
                for file in self._files.values():
                    file.used = False
                reaping = self._reaping = bool(self._files)
            _close(idle)


def _fill(file: _File, buffer: bytearray, offset: int) -> bool:
    try:
        return os.preadv(file.descriptor, (buffer,), offset, os.RWF_NOWAIT) == len(buffer)
    except BlockingIOError:
        return False


def _close(files: list[_File]) -> None:
    for file in files:
        # Nothing was written, and the descriptor is released whatever close reports.
        with suppress(OSError):
            os.close(file.descriptor)
