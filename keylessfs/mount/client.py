"""Talk to a running mount. Needs no FUSE."""

import os
import socket
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, Any

import trio

from keylessfs.errors import Error, UsageError
from keylessfs.mount import table
from keylessfs.mount.wire import Wire, addresses

if TYPE_CHECKING:
    from keylessfs.upkeep.requests import Request

_PATIENCE = 30.0


class Silent(Error):
    def __init__(self, pid: int) -> None:
        super().__init__(
            f"the mount's process, {pid}, gave no answer in {_PATIENCE:g} s. "
            f"If it is stopped, `kill -CONT {pid}` wakes it."
        )


class Daemon:
    def __init__(self, wire: Wire, greeting: dict[str, Any]) -> None:
        self._wire = wire
        self.pid = wire.pid
        self.mountpoint: str | None = greeting["mountpoint"]
        """None once it is unmounted, and only storing what is left."""
        self.urls: list[str] = greeting["urls"]

    async def ask(
        self, progress: Callable[[str, int, int], None] | None = None, *, request: "Request"
    ) -> Any:
        self._require_outside(request.paths)
        await self.tell(request=request)
        return await self.answer(progress)

    def _require_outside(self, paths: Iterable[str]) -> None:
        """A daemon that opened a file in its own mount would wait for itself for ever."""
        mounted = table.find(self.mountpoint) if self.mountpoint else None
        for path in paths:
            if mounted and mounted.holds(path):
                raise UsageError(
                    f"{path} lies inside the volume, which is mounted on {mounted.path}. "
                    "Its config, backends and key file must be outside it."
                )

    async def tell(self, **message: object) -> None:
        try:
            await self._wire.send(**message)
        except trio.BrokenResourceError:
            raise Error("the mount ended just now. Run this again.") from None

    async def answer(self, progress: Callable[[str, int, int], None] | None = None) -> Any:
        while (reply := await self._wire.receive()) is not None:
            if "error" in reply:
                raise (UsageError if reply["usage"] else Error)(reply["error"])
            if "result" in reply:
                return reply["result"]
            if progress:
                progress(*reply["progress"])
        raise Error("the mount ended before it had finished. Run this again.")


@asynccontextmanager
async def reach(
    address: str, *, pid: int | None = None, uid: int | None = None
) -> AsyncIterator[Daemon | None]:
    """The daemon at an address, or None if none is there that will talk to this user."""
    with trio.socket.socket(socket.AF_UNIX) as raw:
        daemon = wire = None
        with trio.move_on_after(_PATIENCE) as patience:
            try:
                await raw.connect("\0" + address)
                wire = Wire(trio.SocketStream(raw))
                expected = pid in (None, wire.pid) and uid in (None, wire.uid)
                greeting = await wire.receive() if expected else None
                daemon = Daemon(wire, greeting) if greeting else None
            except (OSError, ValueError, KeyError):
                daemon = None  # whatever listens there is no mount
        if wire and patience.cancelled_caught:
            raise Silent(wire.pid)
        yield daemon


async def unmount(directory: str, *, force: bool) -> None:
    """Return once all is stored and the daemon has gone."""
    path = table.canonical(directory)
    mounted = table.find(path)
    if mounted is None:
        raise Error(f"no keylessfs volume is mounted on {path}")
    if os.geteuid() not in (0, mounted.owner):
        raise Error(f"{path} was mounted by user {mounted.owner}. Unmount it as that user.")
    silent = None
    for address in addresses(path):
        try:
            async with reach(address, uid=mounted.owner) as daemon:
                if daemon and daemon.mountpoint == path:
                    return await _unmount(daemon, path, force=force)
        except Silent as error:
            silent = error
    if silent and not force:
        raise Error(f"{silent}\n`keylessfs umount --force` detaches {path} all the same.")
    if not force and _stored_by_fsync(path):
        return table.unmount(path)
    table.unmount(path, lazy=True)
    if silent:
        raise Error(f"{path} is detached, but what its daemon holds may not be stored: {silent}")
    if not mounted.read_only:
        raise Error(
            f"{path} is unmounted, but its daemon had died. Changes of its last few seconds that "
            "no fsync had covered may be lost."
        )
    return None


def _stored_by_fsync(path: str) -> bool:
    """For a live mount that is not where its daemon put it: moved, or bound to a second place."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno in table.DEAD or isinstance(error, PermissionError):
            return False
        raise Error(
            f"what was written to {path} can't be stored: {error.strerror}. It stays mounted; "
            "`keylessfs status` says why."
        ) from None
    return True


async def _unmount(daemon: Daemon, path: str, *, force: bool) -> None:
    await daemon.tell(leaving={"force": force})
    try:
        await daemon.answer()
    except Error as error:
        raise Error(
            f"{error}\n{path} stays mounted. `keylessfs umount --force` gives those changes up."
        ) from None
    gone = os.pidfd_open(daemon.pid)
    try:
        await trio.to_thread.run_sync(lambda: table.unmount(path, lazy=force))
        if force:
            with suppress(Error):  # it has ended by itself, and its answer is waiting
                await daemon.tell(stop=True)
        try:
            await daemon.answer()
        finally:
            with trio.move_on_after(_PATIENCE if force else 5):
                await trio.lowlevel.wait_readable(gone)
    finally:
        os.close(gone)
