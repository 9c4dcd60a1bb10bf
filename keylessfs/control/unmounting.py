"""`umount`: have a daemon store everything, take its mount away, and see it end."""

import logging
import os
import shlex
from contextlib import suppress
from dataclasses import dataclass

import trio

from keylessfs.control import mount_table
from keylessfs.control.client import (
    NEVER_WAITS,
    PATIENCE,
    UNSURE,
    Daemon,
    Silent,
    daemon_of,
    reach,
)
from keylessfs.control.protocol import addresses
from keylessfs.errors import Error
from keylessfs.progress import Progress, silent

log = logging.getLogger(__name__)


async def unmount(
    directory: str, *, force: bool, wait: bool = True, progress: Progress = silent
) -> None:
    """Return once all is stored, on every backend if `wait`.

    The daemon has then gone, unless something else still holds its mount, which is said.
    """
    path = mount_table.canonical(directory)
    job = _Unmounting(path, force, wait, progress)
    if mounted := mount_table.find(path):
        await job.unmount(mounted)
    else:
        await job.join()


@dataclass(frozen=True)
class _Unmounting:
    path: str
    force: bool
    wait: bool
    progress: Progress

    async def unmount(self, mounted: mount_table.Mounted) -> None:
        path = self.path
        if os.geteuid() not in (0, mounted.owner):
            raise Error(f"{path} was mounted by user {mounted.owner}. Unmount it as that user.")
        try:
            async with daemon_of(mounted) as daemon:
                if daemon:
                    await self._end(daemon, mounted=True)
                    if not (daemon.waits or mounted.read_only):
                        log.warning("%s", UNSURE.format(NEVER_WAITS))
                    return
        except Silent as error:
            if not self.force:
                raise Error(
                    f"{error}\n`keylessfs umount --force {shlex.quote(path)}` "
                    "detaches it all the same."
                ) from None
            mount_table.unmount(path, lazy=True)
            raise Error(
                f"{path} is detached, but what its daemon holds may not be stored: {error}"
            ) from None
        if not self.force and _stored_by_fsync(path):
            mount_table.unmount(path)
            if not mounted.read_only:
                log.warning("%s", UNSURE.format(f"the daemon of {path} can't be reached from here"))
            return
        mount_table.unmount(path, lazy=True)
        if not mounted.read_only:
            raise Error(
                f"{path} is unmounted, but its daemon had died. Changes of its last few seconds "
                "that no fsync had covered may be lost."
            )

    async def join(self) -> None:
        """A daemon outlives its mount while it is storing, or something else holds the mount."""
        user = os.geteuid()

        def trusted(_: int, uid: int) -> bool:
            # Root may end any user's wait, but takes no user's word that all is stored.
            return uid == user or (self.force and not user)

        for address in addresses(self.path):
            async with reach(address, trusted) as daemon:
                if daemon and daemon.waits and (daemon.mountpoint is None or _is_held(daemon)):
                    return await self._end(daemon, mounted=False)
        raise Error(f"no keylessfs volume is mounted on {self.path}")

    async def _end(self, daemon: Daemon, *, mounted: bool) -> None:
        gone = os.pidfd_open(daemon.pid)
        try:
            await self._announce(daemon)
            if mounted:
                await trio.to_thread.run_sync(
                    lambda: mount_table.unmount(self.path, lazy=self.force)
                )
            # To force a second place is no reason to take the first from its users.
            stops = self.force and not _stays_at_its_own_place(daemon)
            with suppress(Error):  # it has ended by itself, and its answer is waiting
                if stops:
                    await daemon.tell(stop=True)
                elif daemon.tells_if_held:
                    await daemon.tell(unmounted=True)
            outcome = None
            try:
                if (outcome := await daemon.answer(self.progress)) == "held":
                    return await self._leave_running(daemon)
                for warning in outcome or ():
                    log.warning("%s", warning)
            finally:
                with trio.move_on_after(0 if outcome == "held" else PATIENCE if stops else 5):
                    await daemon.hang_up()
                    await trio.lowlevel.wait_readable(gone)
        finally:
            os.close(gone)

    async def _announce(self, daemon: Daemon) -> None:
        await daemon.tell(leaving={"force": self.force, "wait": self.wait})
        try:
            await daemon.answer(self.progress)
        except Error as error:
            raise Error(
                f"{error}\n{self.path} stays mounted. "
                f"`keylessfs umount --force {shlex.quote(self.path)}` gives those changes up."
            ) from None

    async def _leave_running(self, daemon: Daemon) -> None:
        for warning in await daemon.catch_up(self.progress, wait=self.wait and not self.force):
            log.warning("%s", warning)
        holders = mount_table.holders(daemon.device or "") or [
            "a program that has a file open in it, or a mount namespace that this user can't see"
        ]
        listed = "".join(f"\n  {holder}" for holder in holders)
        log.warning(
            "%s",
            f"{self.path} is unmounted, but the daemon, process {daemon.pid}, goes on serving:"
            f"{listed}\nThe volume can be mounted again once that has let go. "
            f"`keylessfs umount --force {shlex.quote(daemon.mountpoint or self.path)}` "
            "stores everything and cuts it off.",
        )


def _is_held(daemon: Daemon) -> bool:
    """For a daemon whose own directory has no mount. One that is only starting has no device."""
    return daemon.tells_if_held and daemon.device is not None


def _stays_at_its_own_place(daemon: Daemon) -> bool:
    own = mount_table.find(daemon.mountpoint) if daemon.mountpoint else None
    return bool(own and daemon.tells_if_held and own.device == daemon.device)


def _stored_by_fsync(path: str) -> bool:
    """For a live mount whose daemon is in another network namespace, or of an older version."""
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
