"""Let one at a time, in an open volume, take in the inbox, refresh, reshape or replace."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from keylessfs.volume.volume import Volume


@asynccontextmanager
async def exclusive(volume: Volume) -> AsyncIterator[None]:
    """Enter this before `volume.upkeep`, never under it: taking in the inbox may wait for gc.

    It is reentrant, since a refresh or a reshape takes in the inbox as one of its steps.
    """
    if volume.guard.statistics().owner is trio.lowlevel.current_task():
        yield
    else:
        async with volume.guard:
            yield
