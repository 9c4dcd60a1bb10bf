"""Talk to a running mount. Needs no FUSE."""

import logging
import os
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, Any

import trio

from keylessfs.control import mount_table
from keylessfs.control.protocol import Wire, addresses, prefix
from keylessfs.errors import Error, UsageError
from keylessfs.progress import Upload

if TYPE_CHECKING:
    from keylessfs.upkeep.requests import Request

log = logging.getLogger(__name__)

Progress = Callable[[str, int, int], None]

_PATIENCE = 30.0
_UNSURE = "some backends may be behind, since {}. `keylessfs status` tells."
_NEVER_WAITS = "the mount runs an older version of keylessfs, which does not wait for them"


class Silent(Error):
    def __init__(self, pid: int) -> None:
        super().__init__(
            f"the mount's process, {pid}, gave no answer in {_PATIENCE:g} s. "
            f"If it is stopped, `kill -CONT {pid}` wakes it."
        )


class Daemon:
    def __init__(self, wire: Wire, address: str, greeting: dict[str, Any]) -> None:
        self._wire = wire
        self._address = address
        self._turn = trio.Lock()
        self.pid = wire.pid
        self.mountpoint: str | None = greeting["mountpoint"]
        """None once it is unmounted, and only storing what is left."""
        self.urls: list[str] = greeting["urls"]
        # A daemon that was started before an upgrade tells none of these.
        self.volume: str | None = greeting.get("volume")
        self.waits: bool = greeting.get("waits", False)
        self._uploads: bool = greeting.get("uploads", False)
        self._device: str | None = greeting.get("device")

    def serves(self, mounted: mount_table.Mounted) -> bool:
        """Whether the kernel bears out that this is the daemon's own mount."""
        return (
            mounted.path == self.mountpoint
            and self._address.startswith(prefix(mounted.path))
            and mounted.owner == self._wire.uid
            and self._device in (None, mounted.device)
        )

    async def catch_up(self, progress: Progress, *, wait: bool) -> list[str]:
        """Have the mount bring every backend up to date. Gives warnings of those that are not."""
        if not self.waits:
            return [_UNSURE.format(_NEVER_WAITS)]
        try:
            async with self._turn:
                await self.tell(catch_up={"wait": wait})
                return list(await self.answer(progress))
        except Error as error:
            cause = str(error).removesuffix(" Run this again.").rstrip(".")
            return [_UNSURE.format(cause)]

    async def upload(self) -> Upload:
        """How far the mount is with its uploads, if it tells."""
        if not self._uploads:
            return Upload()
        async with self._turn:
            await self.tell(upload=True)
            return Upload(*await self.answer())

    async def ask(self, progress: Progress | None = None, *, request: "Request") -> Any:
        self._require_outside(request.paths)
        await self.tell(request=request)
        return await self.answer(progress)

    def _require_outside(self, paths: list[str]) -> None:
        """A daemon that opened a file in its own mount would wait for itself for ever."""
        mounted = mount_table.find(self.mountpoint) if paths and self.mountpoint else None
        for path in paths:
            if mounted and mounted.holds(path):
                raise UsageError(
                    f"{path} lies inside the volume, which is mounted on {mounted.path}. "
                    "Its config, backends and key file must be outside it."
                )

    async def hang_up(self) -> None:
        """The daemon takes that as the end of whatever it was asked to wait for."""
        await self._wire.stream.aclose()

    async def tell(self, **message: object) -> None:
        try:
            await self._wire.send(**message)
        except trio.BrokenResourceError:
            raise Error("the mount ended just now. Run this again.") from None

    async def answer(self, progress: Progress | None = None) -> Any:
        while (reply := await self._wire.receive()) is not None:
            if "error" in reply:
                raise (UsageError if reply["usage"] else Error)(reply["error"])
            if "result" in reply:
                return reply["result"]
            if progress:
                progress(*reply["progress"])
        raise Error("the mount ended before it had finished. Run this again.")


@asynccontextmanager
async def reach(address: str, trusted: Callable[[int, int], bool]) -> AsyncIterator[Daemon | None]:
    """The daemon at an address, or None if none is there that will talk to this user.

    Anyone can listen at any address, so nothing is read unless its pid and uid are `trusted`.
    """
    with trio.socket.socket(socket.AF_UNIX) as raw:
        daemon = wire = None
        with trio.move_on_after(_PATIENCE) as patience:
            try:
                await raw.connect("\0" + address)
                wire = Wire(trio.SocketStream(raw))
                greeting = await wire.receive() if trusted(wire.pid, wire.uid) else None
                daemon = Daemon(wire, address, greeting) if greeting else None
            except (OSError, ValueError, KeyError):
                daemon = None  # whatever listens there is no mount
        if wire and patience.cancelled_caught:
            raise Silent(wire.pid)
        yield daemon


async def unmount(
    directory: str, *, force: bool, wait: bool = True, progress: Progress | None = None
) -> None:
    """Return once all is stored, on every backend if `wait`, and the daemon has gone."""
    path = mount_table.canonical(directory)
    mounted = mount_table.find(path)
    if mounted is None:
        return await _join_unmounted(path, progress, force=force, wait=wait)
    if os.geteuid() not in (0, mounted.owner):
        raise Error(f"{path} was mounted by user {mounted.owner}. Unmount it as that user.")
    silent = None
    for address in addresses(path):
        try:
            async with reach(address, lambda _, uid: uid == mounted.owner) as daemon:
                if daemon and daemon.serves(mounted):
                    await _unmount(daemon, path, progress, force=force, wait=wait)
                    if not (daemon.waits or mounted.read_only):
                        log.warning("%s", _UNSURE.format(_NEVER_WAITS))
                    return None
        except Silent as error:
            silent = error
    if silent and not force:
        raise Error(f"{silent}\n`keylessfs umount --force` detaches {path} all the same.")
    if not force and _stored_by_fsync(path):
        mount_table.unmount(path)
        if not mounted.read_only:
            log.warning("%s", _UNSURE.format(f"the volume was not first mounted on {path}"))
        return None
    mount_table.unmount(path, lazy=True)
    if silent:
        raise Error(f"{path} is detached, but what its daemon holds may not be stored: {silent}")
    if not mounted.read_only:
        raise Error(
            f"{path} is unmounted, but its daemon had died. Changes of its last few seconds that "
            "no fsync had covered may be lost."
        )
    return None


async def _join_unmounted(path: str, progress: Progress | None, *, force: bool, wait: bool) -> None:
    """A daemon outlives its mount for as long as it is storing, or waiting for a backend."""
    user = os.geteuid()
    for address in addresses(path):
        # Root may end any user's wait, but takes no user's word that all is stored.
        async with reach(address, lambda _, uid: uid == user or (force and not user)) as daemon:
            if daemon and daemon.waits and daemon.mountpoint is None:
                return await _unmount(daemon, path, progress, force=force, wait=wait)
    raise Error(f"no keylessfs volume is mounted on {path}")


def _stored_by_fsync(path: str) -> bool:
    """For a live mount that is not where its daemon put it: moved, or bound to a second place."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno in mount_table.DEAD or isinstance(error, PermissionError):
            return False
        raise Error(
            f"what was written to {path} can't be stored: {error.strerror}. It stays mounted; "
            "`keylessfs status` says why."
        ) from None
    return True


async def _unmount(
    daemon: Daemon, path: str, progress: Progress | None, *, force: bool, wait: bool
) -> None:
    gone = os.pidfd_open(daemon.pid)
    try:
        await _announce_unmount(daemon, path, progress, force=force, wait=wait)
        if daemon.mountpoint:
            await trio.to_thread.run_sync(lambda: mount_table.unmount(path, lazy=force))
        if force:
            with suppress(Error):  # it has ended by itself, and its answer is waiting
                await daemon.tell(stop=True)
        try:
            for warning in await daemon.answer(progress) or ():
                log.warning("%s", warning)
        finally:
            with trio.move_on_after(_PATIENCE if force else 5):
                await daemon.hang_up()
                await trio.lowlevel.wait_readable(gone)
    finally:
        os.close(gone)


async def _announce_unmount(
    daemon: Daemon, path: str, progress: Progress | None, *, force: bool, wait: bool
) -> None:
    await daemon.tell(leaving={"force": force, "wait": wait})
    try:
        await daemon.answer(progress)
    except Error as error:
        raise Error(
            f"{error}\n{path} stays mounted. `keylessfs umount --force` gives those changes up."
        ) from None
