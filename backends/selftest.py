"""Show that a backend does all that a volume needs, before it is trusted with one."""

import os
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

import trio

from keylessfs.backends.base import Backend, BackendError, Missing
from keylessfs.backends.parallel import for_each
from keylessfs.tasks import tasks

_FOLDER = "keylessprobe"
_SECONDS_TO_CLEAN_UP = 2.0
_TICK = 0.1


async def establish(backend: Backend) -> None:
    """Make the backend's root, however long the user takes over a passphrase."""
    async with _deadline(backend):
        await backend.create()


async def prove(backend: Backend) -> None:
    """Put, read, list and delete one object. A `BackendError` names the step that failed."""
    name = _new_name()
    try:
        await _exercise(backend, name)
    except BaseException:
        await _clean_up(backend, name, _SECONDS_TO_CLEAN_UP)
        raise


async def same_storage(backends: Sequence[Backend]) -> tuple[Backend, Backend] | None:
    """Two backends that show each other's objects, as two names for one server do."""
    marks = {backend: _new_name() for backend in backends}

    async def mark(backend: Backend) -> None:
        async with _step(backend, f"put on {backend.location.name}"):
            await backend.prepare([_FOLDER])
            await backend.put(marks[backend], b"mark")

    async def look(backend: Backend) -> list[tuple[Backend, Backend]]:
        async with _step(backend, f"list {backend.location.name}"):
            seen = await _listed(backend)
        return [(backend, x) for x in backends if x is not backend and marks[x] in seen]

    async def unmark(backend: Backend) -> None:
        await _clean_up(backend, marks[backend], backend.location.timeout)

    try:
        await for_each(backends, mark, len(backends))
        found = await for_each(backends, look, len(backends))
    finally:
        with trio.CancelScope(shield=True):
            await for_each(backends, unmark, len(backends))
    return next((pair for pairs in found for pair in pairs), None)


def _new_name() -> str:
    return f"{_FOLDER}/{os.urandom(16).hex()}"


async def _exercise(backend: Backend, name: str) -> None:
    content = os.urandom(1024)
    async with _step(backend, "be used"):
        await backend.prepare([_FOLDER])
    async with _step(backend, "put"):
        await backend.put(name, content)
    async with _step(backend, "get"):
        if await backend.get(name, 100, 200) != content[100:300]:
            raise BackendError("it gave back other bytes than were put")
    async with _step(backend, "list"):
        if name not in await _listed(backend):
            raise BackendError("a new object is not listed at once")
    async with _step(backend, "delete"):
        await backend.delete([name])
        with suppress(Missing):
            await backend.size(name)
            raise BackendError("a deleted object is still there")
        await backend.unprepare([_FOLDER])


async def _clean_up(backend: Backend, name: str, seconds: float) -> None:
    # What came before is the news to report: a backend that failed may refuse this as well.
    with trio.move_on_after(seconds) as scope, suppress(BackendError):
        scope.shield = True
        await backend.delete([name])
        await backend.unprepare([_FOLDER])


async def _listed(backend: Backend) -> set[str]:
    return {name async for page in backend.list(_FOLDER) for name in page}


@asynccontextmanager
async def _step(backend: Backend, verb: str) -> AsyncIterator[None]:
    try:
        async with _deadline(backend):
            yield
    except BackendError as error:
        raise BackendError(f"cannot {verb}: {error}") from error


@asynccontextmanager
async def _deadline(backend: Backend) -> AsyncIterator[None]:
    """The backend's timeout, which starts afresh after a wait for the user."""
    seconds, traffic = backend.location.timeout, backend.traffic

    async def extend() -> None:
        while traffic:
            if traffic.prompts:
                scope.deadline = trio.current_time() + seconds + _TICK
            await trio.sleep(_TICK)

    with trio.move_on_after(seconds) as scope:
        async with tasks() as nursery:
            nursery.start_soon(extend)
            yield
    if scope.cancelled_caught:
        raise BackendError(f"no answer in {seconds:g} s; check the connection, or raise timeout")
