"""A mount's life: open the volume, serve the kernel, and store everything before leaving."""

import dataclasses
import logging
import os
import signal
import subprocess
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import pyfuse3
import trio

from keylessfs.config import Config
from keylessfs.control import mount_table, unsaved_changes
from keylessfs.control.server import Control
from keylessfs.errors import Error
from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.records import ROOT
from keylessfs.mount.handshake import shake_hands, widen_readahead
from keylessfs.mount.kernel_cache import KernelCache
from keylessfs.mount.operations import Operations
from keylessfs.mount.options import Options
from keylessfs.mount.reader_operations import ReaderOperations
from keylessfs.mount.replies import Clock
from keylessfs.mount.request_loop import lean_workers
from keylessfs.tasks import tasks
from keylessfs.upkeep import access
from keylessfs.upkeep.background import open_tended
from keylessfs.upkeep.snapshots import schedule
from keylessfs.volume.holder import Process
from keylessfs.volume.settings import Settings
from keylessfs.volume.volume import Volume

log = logging.getLogger(__name__)

_WORKERS = 64
RETRY = 5.0


class Daemon:
    def __init__(
        self, config: Config, settings: Settings, mountpoint: str, options: Options
    ) -> None:
        self._config = config
        self._mountpoint = mountpoint
        self._options = options
        self._stopping = trio.Event()
        self._control = Control(mountpoint, config.path, self._stopping.set)
        self._clock, self._cache = Clock(), KernelCache()
        self._settings = dataclasses.replace(
            settings,
            process=Process(self._control.address, mountpoint, settings.notes),
            clock=self._clock.now,
            observer=self._cache,
        )

    async def run(self, ready: Callable[[], None]) -> None:
        volume = None
        async with tasks() as nursery:
            await nursery.start(self._control.serve)
            try:
                backends = access.backends_of(self._config)
                async with open_tended(backends, self._settings, self._control.wait) as fs:
                    volume = self._control.volume = fs.volume
                    await nursery.start(self._watch_signals)
                    await fs.stat(ROOT)
                    warn_of_trouble(fs.volume, wanted_writing=self._settings.write)
                    self._control.filesystem = fs
                    try:
                        with lean_workers():
                            await self._serve(fs, ready)
                        await self._hold_until_stored(fs)
                    finally:
                        await self._control.end_work()
            except Error as error:
                if volume and (since := volume.unsaved_since) is not None:
                    error = Error(f"{error}\n{unsaved_changes.lost(since)}")
                await self._control.announce(error)
                raise error from None
            await self._control.announce(None)

    async def _watch_signals(self, task_status: trio.TaskStatus[None]) -> None:
        with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            task_status.started()
            async for number in signals:
                # A system that shuts down unmounts and then sends SIGTERM, and means no hurry.
                interrupted = number == signal.SIGINT and self._control.mountpoint is None
                if interrupted or self._stopping.is_set():
                    self._control.wait.end()
                    self._control.end_patience()
                self._stopping.set()

    async def _serve(self, filesystem: Filesystem, ready: Callable[[], None]) -> None:
        if (volume := filesystem.volume).writable:
            operations = Operations(filesystem, self._clock)
            beside = partial(schedule.follow, volume, self._config.snapshots)
        else:
            operations = ReaderOperations(filesystem, self._clock, self._cache)
            beside = partial(self._cache.follow, volume)
        await self._mount(
            operations, beside, ready, writable=volume.writable, alone=volume.writable
        )

    async def _mount(
        self,
        operations: pyfuse3.Operations,
        beside: Callable[[], Awaitable[None]],
        ready: Callable[[], None],
        *,
        writable: bool,
        alone: bool,
    ) -> None:
        """With `alone`, files change only through this mount."""
        options = self._options.for_fuse(self._config.path, read_only=not writable)
        try:
            pyfuse3.init(operations, self._mountpoint, options)
        except RuntimeError:
            raise Error(
                f"FUSE refused to mount on {self._mountpoint}, for the reason above. You need "
                "write access to that directory and /dev/fuse; and for allow_other, to be root "
                "or have user_allow_other in /etc/fuse.conf."
            ) from None
        try:
            if mounted := mount_table.find(self._mountpoint):
                await self._control.serve_device(mounted.device)
            await shake_hands(writer=alone)
            widen_readahead(self._mountpoint)
            async with tasks() as nursery:
                nursery.start_soon(self._stop_when_told)
                nursery.start_soon(beside)
                self._cache.mounted = True
                ready()
                # Workers are never ended: starting them again costs a third of the speed.
                await pyfuse3.main(_WORKERS, _WORKERS)
        finally:
            self._control.unmounted()
            self._cache.mounted = False
            # libfuse unmounts by path, and by now that may be another mount's.
            there = mount_table.find(self._mountpoint)
            pyfuse3.close(unmount=bool(there and self._control.device in (None, there.device)))

    async def _stop_when_told(self) -> None:
        await self._stopping.wait()
        # What programs wrote through mmap is still with the kernel. Another process must ask for
        # it, since a thread of ours that waited on our own mount could keep us from ever exiting.
        with trio.move_on_after(10), suppress(OSError):
            command = ["sync", "-f", self._mountpoint]
            await trio.run_process(command, check=False, stderr=subprocess.DEVNULL)
        pyfuse3.terminate()

    async def _hold_until_stored(self, filesystem: Filesystem) -> None:
        """After an unmount from outside, accepted data stays in memory until it can be stored."""
        volume, forcing = filesystem.volume, bool(self._control.forcing)
        while volume.unsaved_since is not None:
            if forcing or self._stopping.is_set() or volume.taken_over:
                return
            try:
                await volume.maintenance.checkpoint()
            except Error as error:
                if not volume.taken_over:
                    fate = f"Process {os.getpid()} keeps trying until it gets SIGTERM."
                    await self._control.announce(Error(f"{error}\n{fate}"))
                    with trio.move_on_after(RETRY):
                        await self._stopping.wait()


def warn_of_trouble(volume: Volume, *, wanted_writing: bool) -> None:
    if volume.why_read_only:
        log.warning("%s%s", "mounted read-only: " * wanted_writing, volume.why_read_only)
        return
    for conn in volume.roster.conns:
        if conn.doubt and not conn.fault:
            log.warning("backend %s (%s): %s", conn.name, conn.url, conn.doubt)
    if unlisted := volume.roster.unlisted(volume.codec.layout):
        log.warning("the volume has backends that this config lacks:%s", unlisted)
