"""A wrapper that makes any backend misbehave on demand, for tests and benchmarks."""

from collections.abc import AsyncIterator, Sequence

import trio

from keylessfs.backends.base import Backend, BackendError, Bytes, Full, Space


class Faulty(Backend):
    """Set an attribute to switch its fault on or off, at any moment.

    `down` fails every call. `hung` stalls every call until it is cleared. `delay` adds seconds to
    each. `full` refuses puts. `corrupt` flips a bit in whatever is read.
    """

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.location = backend.location
        self.traffic = backend.traffic
        self.down = False
        self.delay = 0.0
        self.full = False
        self.corrupt = False
        self._recovered: trio.Event | None = None

    @property
    def hung(self) -> bool:
        return self._recovered is not None

    @hung.setter
    def hung(self, hung: bool) -> None:
        if hung and self._recovered is None:
            self._recovered = trio.Event()
        elif not hung and self._recovered is not None:
            self._recovered.set()
            self._recovered = None

    async def prepare(self, folders: Sequence[str]) -> None:
        await self._suffer()
        await self.backend.prepare(folders)

    async def unprepare(self, folders: Sequence[str]) -> None:
        await self._suffer()
        await self.backend.unprepare(folders)

    async def put(self, name: str, data: Bytes) -> None:
        await self._suffer()
        if self.full:
            raise Full("no space left")
        await self.backend.put(name, data)

    async def get(self, name: str, offset: int, length: int) -> Bytes:
        await self._suffer()
        data = await self.backend.get(name, offset, length)
        if self.corrupt and data:
            data = bytearray(data)
            data[len(data) // 2] ^= 1
        return data

    async def size(self, name: str) -> int:
        await self._suffer()
        return await self.backend.size(name)

    async def delete(self, names: Sequence[str]) -> None:
        await self._suffer()
        await self.backend.delete(names)

    async def list(self, folder: str) -> AsyncIterator[Sequence[str]]:
        await self._suffer()
        first = True
        async for page in self.backend.list(folder):
            if not first:
                await self._suffer()
            first = False
            yield page

    def peek(self, name: str, offset: int, length: int) -> Bytes | None:
        if self.down or self.hung or self.delay or self.corrupt:
            return None
        return self.backend.peek(name, offset, length)

    async def space(self) -> Space | None:
        await self._suffer()
        space = await self.backend.space()
        return Space(space.total, 0, space.device) if space and self.full else space

    async def tidy(self) -> None:
        await self._suffer()
        await self.backend.tidy()

    async def cautions(self) -> Sequence[str]:
        await self._suffer()
        return await self.backend.cautions()

    async def account(self) -> str | None:
        return await self.backend.account()

    def close(self) -> None:
        self.backend.close()

    async def _suffer(self) -> None:
        while self._recovered is not None:
            await self._recovered.wait()
        if self.delay:
            await trio.sleep(self.delay)
        if self.down:
            await trio.lowlevel.checkpoint()
            raise BackendError("is down")
