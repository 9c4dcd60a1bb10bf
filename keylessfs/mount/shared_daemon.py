"""The life of a mount that takes turns with other machines."""

import os
from collections.abc import Callable
from functools import partial

import trio

from keylessfs.control import unsaved_changes
from keylessfs.errors import Error
from keylessfs.fs.records import ROOT
from keylessfs.mount.daemon import RETRY, Daemon, warn_of_trouble
from keylessfs.mount.request_loop import lean_workers
from keylessfs.mount.shared_operations import SharedOperations
from keylessfs.store.connection import Connection
from keylessfs.tasks import tasks
from keylessfs.turns.shared_volume import SharedVolume, open_shared
from keylessfs.upkeep import access
from keylessfs.upkeep.snapshots import schedule
from keylessfs.volume.opening import open_store


class SharedDaemon(Daemon):
    async def run(self, ready: Callable[[], None]) -> None:
        conns = [Connection(backend) for backend in access.backends_of(self._config)]
        snapshots, unsaved = partial(schedule.follow, plan=self._config.snapshots), None
        async with tasks() as nursery:
            await nursery.start(self._control.serve)
            try:
                async with (
                    open_store(conns, self._settings) as store,
                    open_shared(store, self._settings, self._control.wait, snapshots) as shared,
                ):
                    await nursery.start(self._watch_signals)
                    await self._serve_shared(shared, ready)
                    await self._hold_until_all_is_stored(shared)
                    unsaved = shared.unsaved_since
            except Error as error:
                if unsaved is not None:
                    error = Error(f"{error}\n{unsaved_changes.lost(unsaved)}")
                await self._control.announce(error)
                raise error from None
            await self._control.announce(None)

    async def _serve_shared(self, shared: SharedVolume, ready: Callable[[], None]) -> None:
        with await shared.reading() as reader:
            await reader.stat(ROOT)
        warn_of_trouble(reader.volume, wanted_writing=False)
        operations = SharedOperations(shared, reader, self._clock, self._cache)
        self._control.filesystem, self._control.shared = reader, shared
        self._control.volume = reader.volume
        try:
            with lean_workers():
                beside = partial(self._cache.drop_on_moves, operations.stat_unclaimed)
                await self._mount(operations, beside, ready, writable=True, alone=False)
        finally:
            await self._control.end_work()

    async def _hold_until_all_is_stored(self, shared: SharedVolume) -> None:
        forcing = bool(self._control.forcing)
        while shared.unsaved_since is not None:
            try:
                await shared.store_all()
            except Error as error:
                if forcing or self._stopping.is_set():
                    return
                fate = f"Process {os.getpid()} keeps trying until it gets SIGTERM."
                await self._control.announce(Error(f"{error}\n{fate}"))
                with trio.move_on_after(RETRY):
                    await self._stopping.wait()
