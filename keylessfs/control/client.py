"""Talk to a running mount. Needs no FUSE."""

import socket
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING, Any

import trio

from keylessfs.control import mount_table
from keylessfs.control.protocol import Wire, addresses, prefix
from keylessfs.errors import Error, UsageError
from keylessfs.progress import Upload

if TYPE_CHECKING:
    from keylessfs.upkeep.requests import Request

Progress = Callable[[str, int, int], None]

PATIENCE = 30.0
UNSURE = "some backends may be behind, since {}. `keylessfs status` tells."
NEVER_WAITS = "the mount runs an older version of keylessfs, which does not wait for them"


class Silent(Error):
    def __init__(self, pid: int) -> None:
        super().__init__(
            f"the mount's process, {pid}, gave no answer in {PATIENCE:g} s. "
            f"If it is stopped, `kill -CONT {pid}` wakes it."
        )


def _inside(path: str, mounted: mount_table.Mounted) -> UsageError:
    return UsageError(
        f"{path} lies inside the volume, which is mounted on {mounted.path}. "
        "Its config, backends and key file must be outside it."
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
        self._tells_presence: bool = greeting.get("tells_presence", False)
        self.device: str | None = greeting.get("device")
        self.config: str | None = greeting.get("config")
        self.tells_if_held: bool = greeting.get("tells_if_held", False)

    def serves(self, mounted: mount_table.Mounted) -> bool:
        """Whether the kernel bears out that this is the daemon's own mount."""
        if self.mountpoint is None or mounted.owner != self._wire.uid:
            return False
        if self._address.startswith(prefix(mounted.device)):
            return self.device == mounted.device
        return (
            mounted.path == self.mountpoint
            and self._address.startswith(prefix(mounted.path))
            and self.device in (None, mounted.device)
        )

    async def catch_up(self, progress: Progress, *, wait: bool) -> list[str]:
        """Have the mount bring every backend up to date. Gives warnings of those that are not."""
        if not self.waits:
            return [UNSURE.format(NEVER_WAITS)]
        try:
            async with self._turn:
                await self.tell(catch_up={"wait": wait})
                return list(await self.answer(progress))
        except Error as error:
            cause = str(error).removesuffix(" Run this again.").rstrip(".")
            return [UNSURE.format(cause)]

    async def upload(self) -> Upload:
        """How far the mount is with its uploads, if it tells."""
        if not self._uploads:
            return Upload()
        async with self._turn:
            await self.tell(upload=True)
            return Upload(*await self.answer())

    async def is_present(self, number: int) -> bool:
        """Whether the backends still hold the file of this inode. False if the mount can't tell."""
        if not self._tells_presence:
            return False
        async with self._turn:
            await self.tell(is_present=number)
            return bool(await self.answer())

    async def ask(self, progress: Progress | None = None, *, request: "Request") -> Any:
        self._require_outside(request.paths)
        await self.tell(request=request)
        return await self.answer(progress)

    def _require_outside(self, paths: list[str]) -> None:
        """A daemon that opened a file in its own mount would wait for itself for ever."""
        mounted = mount_table.find(self.mountpoint) if paths and self.mountpoint else None
        for path in paths:
            if mounted and mounted.holds(path):
                raise _inside(path, mounted)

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
        with trio.move_on_after(PATIENCE) as patience:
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


@asynccontextmanager
async def daemon_of(mounted: mount_table.Mounted) -> AsyncIterator[Daemon | None]:
    """The daemon behind a mount, also one that was moved, or bound to a second place."""
    silent = None
    for address in [*addresses(mounted.path), *addresses(mounted.device)]:
        async with AsyncExitStack() as stack:
            try:
                daemon = await stack.enter_async_context(
                    reach(address, lambda _, uid: uid == mounted.owner)
                )
            except Silent as error:
                silent = error
                break
            if daemon and daemon.serves(mounted):
                yield daemon
                return
    if silent:
        raise silent
    yield None


async def require_outside(paths: list[str], volume: bytes) -> None:
    """Of every mount of this volume, even a read-only one: what opens it must not depend on it."""
    for path in paths:
        for mounted in mount_table.on_the_way_to(path):
            async with daemon_of(mounted) as daemon:
                if daemon is None or daemon.volume != volume.hex():
                    continue
            raise _inside(path, mounted)
