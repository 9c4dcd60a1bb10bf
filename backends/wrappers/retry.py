"""A wrapper that asks again after a transient failure. Every request is safe to repeat."""

import random
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar, TypeVarTuple

import trio

from keylessfs.backends.base import Bytes, Space, Transient, Version, VersionPage, Witness
from keylessfs.backends.names import PAGE
from keylessfs.backends.paged import Page, PagedBackend

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

# Even halved by jitter they outlast the limit, at some stores, of one write a second to a key.
_PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2)


class Stalled(Transient):
    """Nothing moved for the location's whole timeout, which leaves no time for another attempt."""


class Retrying(PagedBackend):
    """Makes at most eight attempts, with pauses that add up to less than the location's timeout.

    The attempts' own time does not count: on a slow line one may move for minutes and then break.
    """

    def __init__(self, backend: PagedBackend, jitter: random.Random | None = None) -> None:
        self.backend = backend
        self.location = backend.location
        self.traffic = backend.traffic
        self._jitter = jitter or random.SystemRandom()

    async def create(self) -> None:
        await self._persist(self.backend.create)

    async def prepare(self, folders: Sequence[str]) -> None:
        await self._persist(self.backend.prepare, folders)

    async def unprepare(self, folders: Sequence[str]) -> None:
        await self._persist(self.backend.unprepare, folders)

    async def put(self, name: str, data: Bytes) -> None:
        await self._persist(self.backend.put, name, data)

    async def put_beside(self, witness: Witness, name: str, data: Bytes) -> None:
        # A put that replaces the witness could not be repeated if only its answer was lost.
        if self.backend.checks_witness and name != witness.name:
            return await self._persist(self.backend.put_beside, witness, name, data)
        return await super().put_beside(witness, name, data)

    async def put_then_list(
        self, witness: Witness, name: str, data: Bytes, folder: str
    ) -> Sequence[str] | None:
        if not self.backend.checks_witness:
            return await super().put_then_list(witness, name, data, folder)
        # Its path can come to mean another disk, which must not be left with this share.
        await self.put_beside(witness, name, data)
        return await self._short_listing(folder)

    async def get(self, name: str, offset: int, length: int) -> Bytes:
        return await self._persist(self.backend.get, name, offset, length)

    async def size(self, name: str) -> int:
        return await self._persist(self.backend.size, name)

    async def delete(self, names: Sequence[str]) -> None:
        for start in range(0, len(names), PAGE):
            await self._persist(self.backend.delete, names[start : start + PAGE])

    async def page(self, folder: str, token: str | None) -> Page:
        return await self._persist(self.backend.page, folder, token)

    def peek(self, name: str, offset: int, length: int) -> Bytes | None:
        return self.backend.peek(name, offset, length)

    async def space(self) -> Space | None:
        return await self._persist(self.backend.space)

    async def tidy(self) -> None:
        await self._persist(self.backend.tidy)

    async def cautions(self) -> Sequence[str]:
        return await self._persist(self.backend.cautions)

    async def old_versions(self, folder: str, after: tuple[str, str] | None) -> VersionPage:
        return await self._persist(self.backend.old_versions, folder, after)

    async def delete_versions(self, versions: Sequence[Version]) -> None:
        await self._persist(self.backend.delete_versions, versions)

    async def keeps_deleted(self) -> Sequence[str]:
        return await self._persist(self.backend.keeps_deleted)

    async def account(self) -> str | None:
        return await self._persist(self.backend.account)

    def close(self) -> None:
        self.backend.close()

    async def _persist(self, call: Callable[[*Arguments], Awaitable[T]], *given: *Arguments) -> T:
        paused = 0.0
        for longest in _PAUSES:
            try:
                return await call(*given)
            except Stalled:
                raise
            except Transient:
                pause = self._jitter.uniform(longest / 2, longest)
                paused += pause
                if paused >= self.location.timeout:
                    raise
            await trio.sleep(pause)
        return await call(*given)
