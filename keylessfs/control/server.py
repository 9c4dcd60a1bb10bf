"""The daemon's end of the control socket. It admits the mount's owner, and root."""

import logging
import math
import os
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

import msgspec
import trio

from keylessfs.bugs import report_bug
from keylessfs.control import unsaved_changes
from keylessfs.control.protocol import Wire, new_address
from keylessfs.errors import Error, UsageError
from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.presence import is_present
from keylessfs.progress import REPORT_EVERY, Progress, Upload
from keylessfs.tasks import tasks
from keylessfs.turns.shared_volume import SharedVolume
from keylessfs.upkeep import requests
from keylessfs.upkeep.status import Status
from keylessfs.volume.volume import Volume, Wait

log = logging.getLogger(__name__)

Work = Callable[[Filesystem, Progress], Awaitable[object]]

_PROGRESS_EVERY = 0.1
_KERNEL_LETS_GO = 1.0


class Control:
    def __init__(self, mountpoint: str, config: Path, stop: Callable[[], None]) -> None:
        self.address = new_address(mountpoint)
        self.mountpoint: str | None = mountpoint
        self.device: str | None = None
        self.filesystem: Filesystem | None = None
        self.volume: Volume | None = None
        """Unlike `filesystem`, it stays set while the last changes are being stored."""
        self.shared: SharedVolume | None = None
        """Of a shared mount, whose `filesystem` only reads."""
        self._directory = mountpoint
        self._config = config
        self._stop = stop
        self._unmounted = trio.Event()
        self._working: dict[trio.CancelScope, trio.Event] = {}
        self._leaving: list[Wire] = []
        self.forcing: set[Wire] = set()
        """The commands that are unmounting even if changes can't be stored."""
        self._syncing: list[Wire] = []
        """The commands that will unmount once all is stored."""
        self._reported_at = -math.inf
        self._asked_to_leave = trio.Event()
        self._hurried: set[Wire] = set()
        """The commands that are unmounting, and for which the write quorum will do."""
        self._reports, self._unsent = trio.open_memory_channel[tuple[str, int, int]](1)
        self.wait = Wait(progress=self._report)
        """The wait for the backends that follows the unmount."""

    async def serve(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        async with tasks() as self._nursery:
            self._nursery.start_soon(self._relay_reports)
            self._nursery.start_soon(self._report_storing)
            await self._listen(self.address, task_status)

    async def serve_device(self, device: str) -> None:
        """The device is what leads here from a mount that was moved, or bound to a second place."""
        self.device = device
        await self._nursery.start(self._listen, new_address(device))

    async def _listen(self, address: str, task_status: trio.TaskStatus[None]) -> None:
        with trio.socket.socket(socket.AF_UNIX) as raw:
            await raw.bind("\0" + address)
            raw.listen()
            task_status.started()
            await trio.serve_listeners(self._converse, [trio.SocketListener(raw)])

    def unmounted(self) -> None:
        self.mountpoint = None
        self._unmounted.set()
        if self._hurried:
            self.wait.end()

    def end_patience(self) -> None:
        """From now on nothing waits for a line that is down."""
        if self.volume:
            self.volume.roster.patience.end()

    @property
    def _upload(self) -> Upload:
        volume = self.shared.held.volume if self.shared and self.shared.held else self.volume
        return volume.upload if volume else Upload()

    async def _report_storing(self) -> None:
        await self._asked_to_leave.wait()
        start, done = None, 0
        while True:
            await trio.sleep(REPORT_EVERY)
            if not (self.volume and (self._syncing or self._leaving)):
                start, done = None, 0
                continue
            upload = self._upload
            start = upload.taken - upload.left if start is None else start
            done = max(done, upload.taken - upload.left - start)
            # The wait for a backend that is behind has its own reports, which name it.
            if upload.left and trio.current_time() - self._reported_at > 3 * REPORT_EVERY:
                self._send_report(upload.stage, done, done + upload.left)

    def _report(self, stage: str, done: int, total: int) -> None:
        self._reported_at = trio.current_time()
        self._send_report(stage, done, total)

    def _send_report(self, stage: str, done: int, total: int) -> None:
        with suppress(trio.WouldBlock):  # the next report will do as well
            self._reports.send_nowait((stage, done, total))

    async def _relay_reports(self) -> None:
        async for report in self._unsent:
            for wire in [*self._syncing, *self._leaving]:
                if wire in (*self._syncing, *self._leaving) and not wire.congested:
                    with suppress(trio.BrokenResourceError, trio.ClosedResourceError):
                        await wire.send(progress=report)

    async def end_work(self) -> None:
        """Take no more requests, and interrupt those under way."""
        self.filesystem = None
        for scope, ended in list(self._working.items()):
            scope.cancel()
            await ended.wait()

    async def announce(self, error: Error | None) -> None:
        """Tell those who unmounted how it ended."""
        waiting, self._leaving = self._leaving, []
        for wire in waiting:
            with (
                trio.move_on_after(1),
                suppress(trio.BrokenResourceError, trio.ClosedResourceError),
            ):
                await _reply(wire, error or self.wait.warnings)

    async def _converse(self, stream: trio.SocketStream) -> None:
        wire = Wire(stream)
        if wire.uid not in (0, os.geteuid()):
            return
        try:
            await self._greet(wire)
            while (message := await wire.receive()) is not None:
                if "leaving" in message:
                    how = {"wait": True, **message["leaving"]}
                    await self._prepare_to_leave(wire, force=how["force"], wait=how["wait"])
                elif "unmounted" in message:
                    await self._tell_if_held(wire)
                elif "catch_up" in message:
                    await self._catch_up(wire, wait=message["catch_up"]["wait"])
                elif "upload" in message:
                    await _reply(wire, self._upload)
                elif "is_present" in message:
                    await self._look_for(wire, int(message["is_present"]))
                elif "stop" in message:
                    self._stop()
                else:
                    await self._perform(
                        wire, msgspec.convert(message["request"], requests.AnyRequest)
                    )
        except (trio.BrokenResourceError, trio.ClosedResourceError):
            log.debug("a command went away")
        except (ValueError, KeyError, TypeError, RecursionError, msgspec.ValidationError):
            log.warning("a message on the control socket made no sense")
        finally:
            self.forcing.discard(wire)
            self._hurried.discard(wire)
            if wire in self._leaving:
                self._leaving.remove(wire)
                if self.mountpoint is None:
                    self.wait.end()  # its user has interrupted it

    async def _greet(self, wire: Wire) -> None:
        roster = self.filesystem.volume.roster if self.filesystem else None
        await wire.send(
            mountpoint=self.mountpoint,
            device=self.device,
            volume=roster.secret.volume_id.hex() if roster else None,
            urls=[conn.url for conn in roster.conns] if roster else [],
            waits=True,
            uploads=True,
            tells_presence=True,
            tells_if_held=True,
            config=str(self._config),
        )

    async def _prepare_to_leave(self, wire: Wire, *, force: bool, wait: bool) -> None:
        failure, filesystem = None, self.filesystem
        self._asked_to_leave.set()
        if force:
            self.forcing.add(wire)
            self.end_patience()
        elif filesystem:
            self._syncing.append(wire)
            try:
                await (self.shared.store_all() if self.shared else filesystem.sync())
            except Error as error:
                if (since := (self.shared or filesystem.volume).unsaved_since) is not None:
                    if self.shared and self.shared.awaits_rescue:
                        where = unsaved_changes.of_lost_turn(since)
                    else:
                        where = unsaved_changes.held(since, self._directory)
                    failure = Error(f"{error}\n{where}")
            finally:
                self._syncing.remove(wire)
        await _reply(wire, failure)
        if failure is None:
            self._leaving.append(wire)
            if force or not wait:
                self._hurried.add(wire)
                if self.mountpoint is None:
                    self.wait.end()

    async def _tell_if_held(self, wire: Wire) -> None:
        """The kernel keeps a mount for as long as a bind mount or another namespace has it."""
        with trio.move_on_after(_KERNEL_LETS_GO):
            await self._unmounted.wait()
        # If this process was merely kept from running, the kernel's word is waiting by now.
        await trio.sleep(0 if self._unmounted.is_set() else _KERNEL_LETS_GO / 4)
        if not self._unmounted.is_set() and wire in self._leaving:
            self._leaving.remove(wire)
            self._hurried.discard(wire)
            self.forcing.discard(wire)
            await _reply(wire, "held")

    async def _catch_up(self, wire: Wire, *, wait: bool) -> None:
        async def work(filesystem: Filesystem, progress: Progress) -> list[str]:
            writer = self.shared or filesystem.volume.maintenance
            return await writer.catch_up(Wait(wanted=wait, progress=progress))

        await self._work(wire, "catching up", work)

    async def _look_for(self, wire: Wire, number: int) -> None:
        async def work(filesystem: Filesystem, progress: Progress) -> bool:
            return await is_present(filesystem.volume, number)

        await self._work(wire, "looking for a file's shares", work)

    async def _perform(self, wire: Wire, request: requests.AnyRequest) -> None:
        work = request.perform if request.while_mounted else None
        await self._work(wire, type(request).__name__, work)

    async def _work(self, wire: Wire, name: str, work: Work | None) -> None:
        filesystem = self.filesystem
        if filesystem is None or work is None:
            return await _reply(wire, Error("the mount can't do that now. Run this again."))
        sender, receiver = trio.open_memory_channel[tuple[str, int, int]](1)
        last = -math.inf

        def progress(stage: str, done: int, total: int) -> None:
            nonlocal last
            if trio.current_time() - last > _PROGRESS_EVERY:
                last = trio.current_time()
                with suppress(trio.WouldBlock):  # the next report will do as well
                    sender.send_nowait((stage, done, total))

        async def relay() -> None:
            async for each in receiver:
                await wire.send(progress=each)
            relayed.set()

        async def watch() -> None:
            await wire.receive()  # a command that is interrupted takes its work with it
            scope.cancel()

        scope, relayed = trio.CancelScope(), trio.Event()
        self._working[scope] = trio.Event()
        outcome: object = Error("the volume was unmounted meanwhile. Run this again.")
        try:
            async with tasks() as nursery:
                nursery.start_soon(relay)
                nursery.start_soon(watch)
                with scope:
                    outcome = await _attempt(name, work, filesystem, progress)
                sender.close()
                with trio.move_on_after(5):
                    await relayed.wait()
        finally:
            self._working.pop(scope).set()
        if isinstance(outcome, Status):
            outcome.writer = f"process {os.getpid()}, mounted on {self._directory}"
            if filesystem.volume.failure and (since := filesystem.volume.unsaved_since) is not None:
                outcome.notes.append(unsaved_changes.held(since, self._directory))
        return await _reply(wire, outcome)


async def _attempt(name: str, work: Work, filesystem: Filesystem, progress: Progress) -> object:
    try:
        return await work(filesystem, progress)
    except Error as error:
        return error
    except Exception as bug:
        report_bug(name, bug)
        return Error(f"the mount met a bug ({type(bug).__name__}), and its log has the details")


async def _reply(wire: Wire, outcome: object) -> None:
    if isinstance(outcome, Error):
        await wire.send(error=str(outcome), usage=isinstance(outcome, UsageError))
    else:
        await wire.send(result=outcome)
