"""A filesystem that heals its backends and collects its garbage while it is open."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from keylessfs.backends import Backend
from keylessfs.fs.filesystem import Filesystem
from keylessfs.store.connection import Connection
from keylessfs.tasks import tasks
from keylessfs.upkeep.catchup import Wait, open_and_catch_up
from keylessfs.upkeep.gc.collection import Collector
from keylessfs.upkeep.inbox.intake import take_in_at_mount
from keylessfs.volume.maintenance.healing import keep_healing
from keylessfs.volume.opening import open_store
from keylessfs.volume.settings import Settings


@asynccontextmanager
async def open_tended(
    backends: Sequence[Backend], settings: Settings, wait: Wait | None = None
) -> AsyncIterator[Filesystem]:
    async with (
        open_store([Connection(backend) for backend in backends], settings) as store,
        open_and_catch_up(store, settings, wait or Wait(), patient=False) as filesystem,
    ):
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
