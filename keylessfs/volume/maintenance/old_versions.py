"""Destroy what a versioned bucket keeps of objects that were deleted."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from functools import partial
from typing import TypeVar

from keylessfs.backends import BackendError
from keylessfs.backends.base import Version
from keylessfs.store.connection import Connection

T = TypeVar("T")

_BATCH = 200


async def purge(conn: Connection, folders: Iterable[str], wanted: Callable[[str], object]) -> None:
    """Fails unless no deleted object with a wanted name has an old version left."""
    for folder in folders:
        found = False
        async for versions in _pages(conn, folder, wanted):
            found = True
            for start in range(0, len(versions), _BATCH):
                batch = versions[start : start + _BATCH]
                await _call(conn, partial(conn.backend.delete_versions, batch))
        if found and any([True async for _ in _pages(conn, folder, wanted)]):
            raise BackendError("it keeps old versions that it was told to delete")


async def _pages(
    conn: Connection, folder: str, wanted: Callable[[str], object]
) -> AsyncIterator[Sequence[Version]]:
    page = await _call(conn, partial(conn.backend.old_versions, folder, None))
    while True:
        versions = [each for each in page.versions if wanted(each.name)]
        # The next page first, since it is asked for by a version that is about to be deleted.
        if (after := page.following) is not None:
            page = await _call(conn, partial(conn.backend.old_versions, folder, after))
        if versions:
            yield versions
        if after is None:
            return


async def _call(conn: Connection, request: Callable[[], Awaitable[T]]) -> T:
    """A key that may not touch versions still serves the volume, so this sets nothing aside."""

    async def attempt() -> T | BackendError:
        try:
            return await request()
        except BackendError as error:
            return error

    outcome = await conn.call(attempt, _BATCH * 4096)
    if isinstance(outcome, BackendError):
        raise outcome
    return outcome
