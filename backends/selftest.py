"""Show that a backend does all that a volume needs, before it is trusted with one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import trio

from keylessfs.backends.base import Backend, BackendError, Missing

_FOLDER = "keylessprobe"
_SECONDS_TO_CLEAN_UP = 2.0


async def prove(backend: Backend) -> None:
    """Put, read, list and delete one object. A `BackendError` names the step that failed."""
    name = f"{_FOLDER}/{os.urandom(16).hex()}"
    try:
        await _exercise(backend, name)
    except BaseException:
        # The failure above is the one to report: a backend that failed may refuse this as well.
        with trio.move_on_after(_SECONDS_TO_CLEAN_UP) as scope, suppress(BackendError):
            scope.shield = True
            await backend.delete([name])
            await backend.unprepare([_FOLDER])
        raise


async def _exercise(backend: Backend, name: str) -> None:
    content = os.urandom(1024)
    with _step(backend, "be used"):
        await backend.prepare([_FOLDER])
    with _step(backend, "put"):
        await backend.put(name, content)
    with _step(backend, "get"):
        if await backend.get(name, 100, 200) != content[100:300]:
            raise BackendError("it gave back other bytes than were put")
    with _step(backend, "list"):
        if not await _is_listed(backend, name):
            raise BackendError("a new object is not listed at once")
    with _step(backend, "delete"):
        await backend.delete([name])
        with suppress(Missing):
            await backend.size(name)
            raise BackendError("a deleted object is still there")
        await backend.unprepare([_FOLDER])


async def _is_listed(backend: Backend, name: str) -> bool:
    return any([name in page async for page in backend.list(_FOLDER)])


@contextmanager
def _step(backend: Backend, verb: str) -> Iterator[None]:
    seconds = backend.location.timeout
    with trio.move_on_after(seconds) as scope:
        try:
            yield
        except BackendError as error:
            raise BackendError(f"cannot {verb}: {error}") from error
    if scope.cancelled_caught:
        raise BackendError(f"cannot {verb}: no answer in {seconds:g} s")
