"""How long work tells of its progress, and does several things at once."""

from collections.abc import AsyncIterator, Awaitable, Callable
from typing import NamedTuple, TypeVar

import trio

from keylessfs.errors import Error

T = TypeVar("T")

Progress = Callable[[str, int, int], None]
"""Takes the stage, how much of it is done, and of how much: 0 if that is unknown."""


STORING = "storing"
"""Begins the name of a stage that counts bytes as they reach the backends."""
REPORT_EVERY = 0.2


class Upload(NamedTuple):
    """How far a writer is with its uploads, in bytes after compression and before coding."""

    taken: int = 0
    """All that it has been given since it opened the volume."""
    left: int = 0
    rate: float = 0.0
    """For each second, or 0 if that is not known."""
    waiting: str | None = None
    """What it waits for, while the line is down."""

    @property
    def stage(self) -> str:
        return f"{STORING} (waiting for the line)" if self.waiting else STORING


def silent(stage: str, done: int, total: int) -> None:
    """For work that nobody watches."""


async def for_each(
    items: AsyncIterator[T], work: Callable[[T], Awaitable[None]], width: int
) -> None:
    """Work on `width` items at a time. After an error none is begun, and the first is raised."""
    slots = trio.Semaphore(width)
    errors: list[Error] = []

    async def one(item: T) -> None:
        try:
            await work(item)
        except Error as error:
            errors.append(error)
        finally:
            slots.release()

    async with trio.open_nursery() as nursery:
        try:
            async for item in items:
                await slots.acquire()
                if errors:
                    break
                nursery.start_soon(one, item)
        except Error as error:
            errors.append(error)
    if errors:
        raise errors[0]
