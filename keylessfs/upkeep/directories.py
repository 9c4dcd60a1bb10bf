"""Look at the directory backends of a volume, without being held up by one that hangs."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

import trio

from keylessfs.backends import Location

T = TypeVar("T")

_PATIENCE = 2.0


async def look_at_each(
    locations: Iterable[Location], look: Callable[[str], T]
) -> dict[Location, T]:
    """What `look` gives for the path of each that is there, and answers in time."""
    found: dict[Location, T] = {}

    async def one(location: Location) -> None:
        with suppress(OSError):  # a disk that is away
            found[location] = await trio.to_thread.run_sync(
                look, location.url, abandon_on_cancel=True
            )

    with trio.move_on_after(_PATIENCE):
        async with trio.open_nursery() as nursery:
            for location in locations:
                if location.url.startswith("/"):
                    nursery.start_soon(one, location)
    return found
