"""Open a filesystem that is not left until every backend has what was written to it."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from keylessfs.fs.filesystem import Filesystem, run_filesystem
from keylessfs.store.objects import Store
from keylessfs.volume.block_cache import BlockCache
from keylessfs.volume.opening import attach
from keylessfs.volume.settings import Settings
from keylessfs.volume.volume import Wait


@asynccontextmanager
async def open_and_catch_up(
    store: Store,
    settings: Settings,
    wait: Wait,
    *,
    patient: bool = True,
    blocks: BlockCache | None = None,
) -> AsyncIterator[Filesystem]:
    """Leaving the block commits, waits for every backend, and warns of those that are behind.

    If `patient`, writing goes at the pace of the slowest backend, which spares rebuilding its
    shares from the others afterwards.
    """
    async with attach(store, settings, blocks) as volume:
        async with run_filesystem(volume) as filesystem, AsyncExitStack() as stack:
            if volume.writable and patient and wait.wanted:
                await stack.enter_async_context(volume.maintenance.at_the_slowest_pace())
            yield filesystem
        if not volume.writable:
            return
        warnings = await volume.maintenance.catch_up_to_close(wait)
    wait.warn(warnings())
    if wait.interrupted:
        raise KeyboardInterrupt
