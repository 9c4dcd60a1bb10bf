"""What was read from remote backends, kept on this machine under keys that it does not keep.

An object is cut into equal units, and each is encrypted under a key that is derived from the
object's own. That key hangs from a commit, and no commit comes here.
"""

import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import trio
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from keylessfs.backends import Bytes
from keylessfs.backends.threads import Threads
from keylessfs.store.records import ObjectRef, encode
from keylessfs.store.secret import derive
from keylessfs.volume.cache_folder import CacheFolder, Slice

T = TypeVar("T")
log = logging.getLogger(__name__)

_TAG = 16
_FILE_SIZE = 512 << 10
_TIMEOUT = 5.0
_REST = 60.0
_MOST_UNWRITTEN = 32 << 20


class _Entry:
    """The names and the cipher of one object's units."""

    def __init__(self, ref: ObjectRef, unit: int) -> None:
        # The unit's size is part of the key, so a nonce never meets two contents.
        self._material = encode((ref, unit))
        self._cipher = AESGCM(derive("disk cache key", self._material))
        self._slot = unit + _TAG
        self._slots_a_file = max(1, _FILE_SIZE // self._slot)

    def slices(self, units: range) -> list[Slice]:
        each, slices = self._slots_a_file, []
        for file in range(units.start // each, (units.stop - 1) // each + 1):
            name = derive("disk cache name", self._material + file.to_bytes(8))[:16].hex()
            first, stop = max(units.start - file * each, 0), min(units.stop - file * each, each)
            slices.append(Slice(name, first * self._slot, (stop - first) * self._slot))
        return slices

    def encrypt(self, units: range, payload: Bytes) -> bytes:
        plain, size = memoryview(payload), self._slot - _TAG
        return b"".join(
            self._cipher.encrypt(number.to_bytes(12), plain[at * size : (at + 1) * size], None)
            for at, number in enumerate(units)
        )

    def decrypt(self, units: range, stored: Bytes) -> list[bytes | None]:
        view, found = memoryview(stored), list[bytes | None]()
        for at, number in enumerate(units):
            slot = view[at * self._slot : (at + 1) * self._slot]
            try:
                found.append(self._cipher.decrypt(number.to_bytes(12), slot, None))
            except InvalidTag:
                found.append(None)  # never stored, or damaged since
        return found


class DiskCache:
    """Only for objects that have a key. Whatever goes wrong here is a miss."""

    def __init__(self, folder: Path, capacity: int) -> None:
        self._folder = CacheFolder(folder, capacity)
        self._readers = Threads("disk cache", 2)
        self._writer = Threads("disk cache", 1)
        self._unwritten = 0
        self._resting_until = -math.inf
        self._warned = False

    async def load(self, ref: ObjectRef, unit: int, units: range) -> list[bytes | None]:
        """The payload of each of these units of `unit` bytes, or None where it is not held."""
        entry = _Entry(ref, unit)
        slices = entry.slices(units)
        stored = await self._attempt(self._readers, lambda: self._folder.read(slices))
        return entry.decrypt(units, stored) if stored else [None] * len(units)

    async def save(self, ref: ObjectRef, unit: int, units: range, payload: Bytes) -> None:
        if self._unwritten > _MOST_UNWRITTEN:
            return
        entry = _Entry(ref, unit)
        slices, stored = entry.slices(units), entry.encrypt(units, payload)
        self._unwritten += len(stored)
        try:
            # A command ends as soon as it has its last bytes, and those should be kept too.
            with trio.CancelScope(shield=True):
                await self._attempt(self._writer, lambda: self._folder.write(slices, stored))
        finally:
            self._unwritten -= len(stored)

    async def _attempt(self, threads: Threads, work: Callable[[], T]) -> T | None:
        if trio.current_time() < self._resting_until:
            return None
        try:
            with trio.move_on_after(_TIMEOUT):
                return await threads.run(work)
            self._resting_until = trio.current_time() + _REST
            self._warn(f"no answer in {_TIMEOUT:g} s")
        except FileNotFoundError:
            pass  # it is being deleted, and the next write makes it anew
        except OSError as error:
            self._warn(error.strerror or str(error))
        return None

    def _warn(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            log.warning(
                "the disk cache in %s does not work (%s), so reads may be slower. "
                "Delete it, or set XDG_CACHE_HOME to another directory.",
                self._folder.path,
                cause,
            )
