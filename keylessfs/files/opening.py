"""Reach a config's files for reading or writing, whether or not it is mounted on this machine."""

import dataclasses
import logging
import os
import random
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing, nullcontext
from functools import partial

import trio

from keylessfs.config import Config
from keylessfs.control import mount_table
from keylessfs.control.client import Daemon
from keylessfs.control.dispatch import local_writer
from keylessfs.errors import Error
from keylessfs.files.folder import Folder
from keylessfs.files.local import LocalFolder
from keylessfs.files.mounted import MountedFolder
from keylessfs.files.parallel.batch import Batch
from keylessfs.files.parallel.folder import BatchedFolder
from keylessfs.files.resuming import IsPresent
from keylessfs.files.stored import Opened, StoredFolder
from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.presence import is_present
from keylessfs.progress import Upload
from keylessfs.store.connection import Connection
from keylessfs.store.objects import Store
from keylessfs.turns.command import CommandTurns, Contention
from keylessfs.upkeep import access
from keylessfs.volume.errors import Busy
from keylessfs.volume.opening import anchored_layout, attach, open_store
from keylessfs.volume.settings import Settings
from keylessfs.volume.volume import Wait

log = logging.getLogger(__name__)

_PATIENCE = 20.0


class OutOfReach(Error):
    """The volume is mounted here, where this process can't get at it."""


@asynccontextmanager
async def store_of(config: Config) -> AsyncIterator[tuple[Store, Settings]]:
    settings = access.settings_of(config)
    async with open_store([Connection(x) for x in access.backends_of(config)], settings) as store:
        yield store, settings


def is_write_only(store: Store) -> bool:
    has_public_only = store.user.public_key is not None and store.user.key is None
    return has_public_only and bool(anchored_layout(store.roster).key_check)


def _require_private_key(store: Store) -> None:
    if is_write_only(store):
        raise Error(
            "this config has only the public key, with which `keylessfs put` is all that works. "
            "For anything else, set `key_file` under [volume]."
        )


def _root_of(daemon: Daemon | None) -> LocalFolder | None:
    if daemon is None or daemon.mountpoint is None:
        return None
    path = daemon.mountpoint
    try:
        folder = MountedFolder(os.open(path, os.O_RDONLY | os.O_DIRECTORY))
    except OSError as error:
        raise OutOfReach(f"the volume is mounted on {path}: {error.strerror}") from None
    # In another mount namespace, or just after an unmount, this is a directory on the disk.
    device, mounted = os.fstat(folder.descriptor).st_dev, mount_table.find(path)
    if mounted is None or mounted.device != f"{os.major(device)}:{os.minor(device)}":
        folder.close()
        raise OutOfReach(f"the volume is mounted on {path}, but this process does not see it there")
    if not daemon.serves(mounted):
        folder.close()
        raise OutOfReach(
            f"the volume was mounted on {path}, but another mount is there now. Unmount that one."
        )
    return folder


async def _sync(mount: LocalFolder) -> None:
    try:
        await trio.to_thread.run_sync(os.fsync, mount.descriptor)
    except OSError as error:
        raise Error(
            f"the mount could not store its changes ({error.strerror}). "
            "`keylessfs status` says why."
        ) from None


async def _flush(store: Store, settings: Settings) -> int:
    """Have a mount commit what it has accepted. Gives its device, or 0."""
    if settings.snapshot is not None:
        return 0
    try:
        async with local_writer(store, settings, even_shared=True) as daemon:
            mount = _root_of(daemon)
        if mount:
            try:
                await _sync(mount)
                return os.fstat(mount.descriptor).st_dev
            finally:
                mount.close()
    except Error as error:
        log.warning("the latest changes may not show: %s", error)
    return 0


class Reader:
    """Reads from the backends, and takes no lease."""

    def __init__(self, filesystem: Filesystem, device: int) -> None:
        self.filesystem = filesystem
        self._opened = Opened(filesystem, device)
        self._looking = trio.Lock()
        self._looks = 0

    @property
    def root(self) -> StoredFolder:
        return StoredFolder(self._opened)

    async def catch_up(self) -> None:
        """See all that was written before this call."""
        volume, looks = self.filesystem.volume, self._looks
        async with self._looking:
            if self._looks > looks + 1:
                return  # a look has both begun and ended since
            await _flush(volume.store, volume.settings)
            await volume.follow_now()
            self._looks += 1


@asynccontextmanager
async def reading(config: Config, snapshot: str | None = None) -> AsyncIterator[Reader]:
    async with store_of(config) as (store, settings):
        _require_private_key(store)
        settings = dataclasses.replace(settings, snapshot=snapshot)
        device = await _flush(store, settings)
        async with attach(store, settings) as volume:
            if volume.why_read_only:
                log.warning("%s", volume.why_read_only)
            yield Reader(Filesystem(volume), device)


Look = Callable[[], Awaitable[list[bytes]]]


@dataclasses.dataclass(frozen=True)
class Writable:
    root: Folder
    sync: Callable[[], Awaitable[None]]
    """Has every backend take the changes so far, or warns."""
    mounted: bool
    upload: Callable[[], Awaitable[Upload]]
    is_present: IsPresent
    turn: Callable[[], AbstractAsyncContextManager[None]] = nullcontext
    """Within its block changes are made at once, and no other machine's come between."""
    turn_for: Callable[[int], AbstractAsyncContextManager[object]] = nullcontext
    """As `turn`, once no shared mount has that inode open for writing."""
    going_by: Callable[[bytes, Look], Awaitable[list[bytes]]] = lambda _, look: look()
    """Where a path leads. If that turns out to be outdated, what is written there fails."""
    has_failed: Callable[[], bool] = lambda: False
    """Whether nothing more can be written through it."""

    async def see_all(self) -> None:
        """Whoever has the turn may not have committed its changes yet, but does to hand it on."""
        async with self.turn():
            pass


@asynccontextmanager
async def writing(
    store: Store, settings: Settings, wait: Wait | None = None, contention: Contention | None = None
) -> AsyncIterator[Writable]:
    """Through the mount if there is one here, else in turns with any other writers.

    Leaving makes all durable, waits for every backend, and warns of those that are behind.
    """
    _require_private_key(store)
    settings, wait = dataclasses.replace(settings, write=True), wait or Wait()
    deadline = trio.current_time() + _PATIENCE
    while True:
        async with local_writer(store, settings) as daemon:
            if daemon and (mount := _root_of(daemon)):
                with closing(mount):
                    sync = partial(_sync_mount, mount, daemon, wait)
                    yield Writable(
                        mount,
                        sync,
                        mounted=True,
                        upload=daemon.upload,
                        is_present=daemon.is_present,
                    )
                    await sync()
                return
        turns = CommandTurns(store, settings, wait, contention or Contention())
        async with turns.running():
            try:
                await turns.alone()
            except Busy as busy:
                # A command ends soon, and a mount here may be just starting or ending.
                holder = busy.holder
                lasting = holder and holder.control and not settings.process.is_neighbour(holder)
                if lasting or trio.current_time() > deadline:
                    raise
            else:
                async with _batched(turns) as writable:
                    yield writable
                return
        await trio.sleep(random.uniform(0.05, 0.3))


async def _sync_mount(mount: LocalFolder, daemon: Daemon, wait: Wait) -> None:
    await _sync(mount)
    wait.warn(await daemon.catch_up(wait.progress, wait=wait.wanted))


@asynccontextmanager
async def _batched(turns: CommandTurns) -> AsyncIterator[Writable]:
    """What was finished is stored, even if the block fails."""
    batch = Batch(turns, (await turns.reading()).filesystem)

    async def look_for(number: int) -> bool:
        async with batch.turn():
            return await is_present(batch.opened.filesystem.volume, number)

    async def close() -> None:
        try:
            await batch.flush()
        finally:
            await turns.close()

    try:
        root = BatchedFolder(batch, StoredFolder(batch.opened))
        yield Writable(
            root,
            batch.sync,
            mounted=False,
            upload=batch.progress,
            is_present=look_for,
            turn=batch.turn,
            turn_for=batch.turn_for,
            going_by=batch.going_by,
            has_failed=lambda: batch.failed,
        )
        await batch.flush()
        await turns.confirm_reads()
    except Exception as first:
        try:
            await close()
        except Error as error:
            if str(error) != str(first):
                log.error("the last changes could not be stored: %s", error)
        raise
    await close()
