"""Make several requests of one backend at once."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from keylessfs.backends.base import BackendError

T = TypeVar("T")
R = TypeVar("R")


async def for_each(items: Sequence[T], call: Callable[[T], Awaitable[R]], limit: int) -> list[R]:
    """The results, in order. The first failure cancels the rest, and is raised by itself."""
    remaining = iter(enumerate(items))
    results: dict[int, R] = {}
    failures: list[BackendError] = []

    async def work() -> None:
        try:
            for index, item in remaining:
                results[index] = await call(item)
        except BackendError as error:
            failures.append(error)
            nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        for _ in items[:limit]:
            nursery.start_soon(work)
    if failures:
        raise failures[0]
    return [results[index] for index in range(len(items))]
