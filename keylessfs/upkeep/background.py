"""A filesystem that heals its backends and collects its garbage while it is open."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress

import trio

from keylessfs.backends import Backend
from keylessfs.errors import Error
from keylessfs.fs.filesystem import Filesystem, open_filesystem
from keylessfs.upkeep.gc import Collector
from keylessfs.upkeep.heal import heal, keep_healing
from keylessfs.upkeep.inbox import take_in_at_mount
from keylessfs.volume.settings import Settings
from keylessfs.volume.tasks import tasks

_STRAGGLERS = 2.0
_LAST_HEALING = 20.0


@asynccontextmanager
async def open_tended(backends: Sequence[Backend], settings: Settings) -> AsyncIterator[Filesystem]:
    async with open_filesystem(backends, settings) as filesystem:
        volume = filesystem.volume
        if volume.pace is None:
            yield filesystem
            return
        collector = Collector(filesystem)
        volume.pace.reclaim = collector.reclaim
        async with tasks() as nursery:
            nursery.start_soon(keep_healing, volume)
            nursery.start_soon(collector.run)
            await take_in_at_mount(filesystem)
            yield filesystem
        volume.pace.reclaim = None
        await _settle_up(filesystem)


async def _settle_up(filesystem: Filesystem) -> None:
    """Pay what can be paid soon. The rest stays on record for the next writer."""
    volume = filesystem.volume
    writer = volume.writing()
    if not writer.debts.recorded() or writer.failure:
        return
    with suppress(Error):  # closing commits again, and reports
        await writer.sync()
    with trio.move_on_after(_STRAGGLERS):
        while any(link.slow for link in volume.roster.usable()):
            await trio.sleep(0.05)
    with trio.move_on_after(_LAST_HEALING):
        await heal(volume)
