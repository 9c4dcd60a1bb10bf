"""A backend in a directory: each call is one hop to a thread that may be left hanging."""

import errno
import os
import shlex
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, TypeVar

from keylessfs.backends.base import (
    Backend,
    BackendError,
    Bytes,
    Denied,
    Full,
    Location,
    Missing,
    Space,
    Witness,
)
from keylessfs.backends.directory import disguises
from keylessfs.backends.directory.descriptor_cache import DescriptorCache
from keylessfs.backends.directory.disk import Disk
from keylessfs.backends.directory.reserve import NO_ROOM, Reserve
from keylessfs.backends.locations import create, is_mount_point
from keylessfs.backends.names import PAGE, check_folder
from keylessfs.backends.threads import Threads

T = TypeVar("T")

_THREADS = 16
_DRAWS = 4  # a put may need a new subfolder too, and blocks for the filesystem's own records


class DirectoryBackend(Backend):
    keeps_reserve = reserve_is_due = True

    def __init__(self, location: Location) -> None:
        self.location = location
        self._threads = Threads(f"backend {location.name}", _THREADS)
        self._files = DescriptorCache()
        self._disk = Disk(location.url, self._files)
        self._reserve = Reserve(location.url)

    async def create(self) -> None:
        await self._threads.run(create, self.location)

    async def prepare(self, folders: Sequence[str]) -> None:
        for folder in folders:
            check_folder(folder)
        await self._threads.run(self._attempt, self._disk.prepare, folders)

    async def unprepare(self, folders: Sequence[str]) -> None:
        for folder in folders:
            check_folder(folder)
        await self._threads.run(self._attempt, self._disk.unprepare, folders)

    async def put(self, name: str, data: Bytes) -> None:
        await self._threads.run(self._attempt, self._put, name, data)

    async def put_beside(self, witness: Witness, name: str, data: Bytes) -> None:
        await self._threads.run(self._attempt, self._put, name, data, witness)

    def _put(self, name: str, data: Bytes, witness: Witness | None = None) -> None:
        size = memoryview(data).nbytes
        if self._reserve.outgrown_after(size):
            self.reserve_is_due = True
        try:
            return self._disk.put(name, data, witness)
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            refusal = error
        self.reserve_draws += 1
        bulk = not name.startswith(("leases/", "commits/"))
        with self._reserve.lock:  # or the room would go to another put, or back to the reserve
            self.reserve_is_due = True
            for _ in range(_DRAWS):
                if not self._reserve.draw(size, bulk=bulk):
                    break
                try:
                    return self._disk.put(name, data, witness)
                except OSError as error:
                    if error.errno not in NO_ROOM:
                        raise
        raise refusal

    async def fill_reserve(self) -> bool:
        self.reserve_is_due = False  # first, so that a draw meanwhile is not forgotten
        whole: bool = await self._threads.run(self._attempt, self._reserve.fill)
        self.reserve_is_due |= not whole
        return whole

    async def drop_reserve(self) -> None:
        await self._threads.run(self._attempt, self._reserve.remove)

    async def get(self, name: str, offset: int, length: int) -> Bytes:
        data: Bytes = await self._threads.run(self._attempt, self._disk.get, name, offset, length)
        return data

    async def size(self, name: str) -> int:
        size: int = await self._threads.run(self._attempt, self._disk.size, name)
        return size

    async def delete(self, names: Sequence[str]) -> None:
        await self._threads.run(self._attempt, self._disk.delete, tuple(names))

    async def list(self, folder: str) -> AsyncIterator[Sequence[str]]:
        check_folder(folder)
        names = self._disk.names(folder)
        while page := await self._threads.run(self._attempt, _next_page, names):
            yield page
            if len(page) < PAGE:
                return

    async def put_then_list(
        self, witness: Witness, name: str, data: Bytes, folder: str
    ) -> Sequence[str] | None:
        def both() -> Sequence[str]:
            self._put(name, data, witness)
            return _next_page(self._disk.names(folder))

        check_folder(folder)
        names: Sequence[str] = await self._threads.run(self._attempt, both)
        return names if len(names) < PAGE else None

    def peek(self, name: str, offset: int, length: int) -> Bytes | None:
        return self._files.peek(name, offset, length)

    def anticipate(self, name: str, offset: int, length: int) -> None:
        if not self._files.start(name, offset, length):
            self._threads.offer(self._disk.get, name, offset, length)

    def warm(self, names: Sequence[str]) -> None:
        def open_all() -> None:
            for name in names:
                if name not in self._files:
                    self._disk.get(name, 0, 0)

        if not all(name in self._files for name in names):
            self._threads.offer(open_all)

    async def space(self) -> Space | None:
        space: Space = await self._threads.run(self._attempt, self._disk.space)
        # Some FUSE filesystems answer with zeros.
        return space if space.total else None

    async def tidy(self) -> None:
        await self._threads.run(self._attempt, self._disk.tidy)

    async def cautions(self) -> Sequence[str]:
        return await self._threads.run(disguises.cautions, self.location.url)

    async def keeps_deleted(self) -> Sequence[str]:
        return await self._threads.run(disguises.keeps_deleted, self.location.url)

    def close(self) -> None:
        self._files.close()

    def _attempt(self, function: Callable[..., T], *arguments: Any) -> T:
        try:
            if self.location.mountpoint:
                self._check_root()
            try:
                return function(*arguments)
            except (Missing, FileNotFoundError, NotADirectoryError):
                # An object is only known to be absent if the disk that would hold it is there.
                self._check_root()
                raise
        except OSError as error:
            raise self._explain(error) from error

    def _check_root(self) -> None:
        root = self.location.url
        if self.location.mountpoint:
            if not is_mount_point(root):
                raise BackendError(f"{root} is not mounted")
        elif not os.path.isdir(root):
            try:
                os.stat(root)
            except FileNotFoundError:
                raise BackendError(f"{root} does not exist") from None
            raise BackendError(f"{root} is not a directory")

    def _explain(self, error: OSError) -> BackendError:
        root = self.location.url
        cause = (error.strerror or str(error)).lower()
        if error.errno in NO_ROOM:
            return Full(f"{root}: {cause}")
        if error.errno == errno.EACCES:
            return Denied(f"{root}: {cause}{_how_to_regain(root)}")
        if error.errno == errno.ENOENT:
            return BackendError(f"{root} lacks the volume's folders; is its disk mounted?")
        return BackendError(f"{root}: {cause}")


def _how_to_regain(root: str) -> str:
    with suppress(OSError):
        if (user := os.geteuid()) and os.stat(root).st_uid == user:
            fix = f"`sudo chown -RH {user} {shlex.quote(root)}`"
            return f"; if it was written to with sudo, {fix} gives you its files back"
    return ""


def _next_page(names: Iterator[str]) -> Sequence[str]:
    return list(islice(names, PAGE))
