"""A filesystem that heals its backends and collects its garbage while it is open."""

import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from keylessfs.backends import Backend
from keylessfs.fs.filesystem import Filesystem
from keylessfs.store.connection import Connection
from keylessfs.tasks import tasks
from keylessfs.upkeep.catchup import open_and_catch_up
from keylessfs.upkeep.gc.collector import Collector
from keylessfs.upkeep.inbox.intake import take_in_at_mount
from keylessfs.volume.opening import open_store
from keylessfs.volume.settings import Settings
from keylessfs.volume.volume import Wait

log = logging.getLogger(__name__)


@asynccontextmanager
async def open_tended(
    backends: Sequence[Backend], settings: Settings, wait: Wait | None = None
) -> AsyncIterator[Filesystem]:
    async with (
        open_store([Connection(backend) for backend in backends], settings) as store,
        open_and_catch_up(store, settings, wait or Wait(), patient=False) as filesystem,
    ):
        volume = filesystem.volume
        if not volume.writable:
            yield filesystem
            return
        for holder in await volume.claims.revoke_all():
            log.warning("%s had files open for writing, and can no longer write to them", holder)
        collector = Collector(filesystem)
        with volume.reclaiming(collector.reclaim):
            async with tasks() as nursery:
                nursery.start_soon(volume.maintenance.keep_healing)
                nursery.start_soon(collector.run)
                await take_in_at_mount(filesystem)
                yield filesystem
