"""A backend in a dict, for tests and simulations: no threads, no clock, no randomness."""

import zlib
from collections.abc import AsyncIterator, Sequence

from trio.lowlevel import checkpoint

from keylessfs.backends.base import Backend, BackendError, Bytes, Full, Location, Missing, Space
from keylessfs.backends.names import PAGE, check_folder, split


class MemoryBackend(Backend):
    """`objects`, `folders` and `capacity` may be changed at will, as a real disk's can."""

    def __init__(self, name: str = "memory", capacity: int | None = None) -> None:
        self.location = Location(url=f"memory://{name}", name=name)
        self.capacity = capacity
        self.objects: dict[str, bytes] = {}
        self.folders: set[str] = set()

    async def prepare(self, folders: Sequence[str]) -> None:
        await checkpoint()
        for folder in folders:
            check_folder(folder)
        self.folders.update(folders)

    async def unprepare(self, folders: Sequence[str]) -> None:
        await checkpoint()
        self.folders.difference_update(folders)

    async def put(self, name: str, data: Bytes) -> None:
        await checkpoint()
        folder, _ = split(name)
        if not self._has_folder(folder):
            raise BackendError(f"{self.location.url} lacks the volume's folders")
        content = bytes(data)
        # As on a disk, an object that is being replaced keeps its room until the put is done.
        if self.capacity is not None and self._used() + len(content) > self.capacity:
            raise Full(f"{self.location.url}: no space left")
        self.objects[name] = content

    async def get(self, name: str, offset: int, length: int) -> Bytes:
        await checkpoint()
        return self._find(name)[offset : offset + length]

    async def size(self, name: str) -> int:
        await checkpoint()
        return len(self._find(name))

    async def delete(self, names: Sequence[str]) -> None:
        await checkpoint()
        for name in names:
            split(name)
            self.objects.pop(name, None)

    async def list(self, folder: str) -> AsyncIterator[Sequence[str]]:
        await checkpoint()
        check_folder(folder)
        if not self._has_folder(folder):
            raise Missing(f"no folder {folder}")
        names = sorted(name for name in self.objects if name.startswith(folder + "/"))
        for start in range(0, len(names), PAGE):
            if start:
                await checkpoint()
            yield names[start : start + PAGE]

    async def space(self) -> Space | None:
        await checkpoint()
        if self.capacity is None:
            return None
        free = max(0, self.capacity - self._used())
        return Space(self.capacity, free, device=zlib.crc32(self.location.name.encode()))

    def _has_folder(self, folder: str) -> bool:
        # Objects copied in from another backend bring their folder with them.
        return folder in self.folders or any(name.startswith(folder + "/") for name in self.objects)

    def _used(self) -> int:
        return sum(map(len, self.objects.values()))

    def _find(self, name: str) -> bytes:
        split(name)
        try:
            return self.objects[name]
        except KeyError:
            raise Missing(f"no object {name}") from None
