"""The daemon's end of the control socket. It admits the mount's owner, and root."""

import logging
import math
import os
import socket
from collections.abc import Callable
from contextlib import suppress

import msgspec
import trio

from keylessfs.errors import Error, UsageError
from keylessfs.fs.filesystem import Filesystem
from keylessfs.mount import unsaved
from keylessfs.mount.bugs import report_bug
from keylessfs.mount.wire import Wire, new_address
from keylessfs.upkeep import requests
from keylessfs.upkeep.status import Status
from keylessfs.volume.tasks import tasks

log = logging.getLogger(__name__)

_PROGRESS_EVERY = 0.1


class Control:
    def __init__(self, mountpoint: str, stop: Callable[[], None]) -> None:
        self.address = new_address(mountpoint)
        self.mountpoint: str | None = mountpoint
        self.filesystem: Filesystem | None = None
        self._directory = mountpoint
        self._stop = stop
        self._working: dict[trio.CancelScope, trio.Event] = {}
        self._leaving: list[Wire] = []
        self.forcing: set[Wire] = set()
        """The commands that are unmounting even if changes can't be stored."""

    async def serve(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        with trio.socket.socket(socket.AF_UNIX) as raw:
            await raw.bind("\0" + self.address)
            raw.listen()
            task_status.started()
            await trio.serve_listeners(self._converse, [trio.SocketListener(raw)])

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
                await _reply(wire, error)

    async def _converse(self, stream: trio.SocketStream) -> None:
        wire = Wire(stream)
        if wire.uid not in (0, os.geteuid()):
            return
        try:
            links = self.filesystem.volume.roster.links if self.filesystem else []
            await wire.send(mountpoint=self.mountpoint, urls=[link.url for link in links])
            while (message := await wire.receive()) is not None:
                if "leaving" in message:
                    await self._prepare_to_leave(wire, force=message["leaving"]["force"])
                elif "stop" in message:
                    self._stop()
                else:
                    await self._work(wire, msgspec.convert(message["request"], requests.AnyRequest))
        except (trio.BrokenResourceError, trio.ClosedResourceError):
            log.debug("a command went away")
        except (ValueError, KeyError, TypeError, RecursionError, msgspec.ValidationError):
            log.warning("a message on the control socket made no sense")
        finally:
            self.forcing.discard(wire)
            with suppress(ValueError):
                self._leaving.remove(wire)

    async def _prepare_to_leave(self, wire: Wire, *, force: bool) -> None:
        failure, filesystem = None, self.filesystem
        if force:
            self.forcing.add(wire)
        elif filesystem:
            try:
                await filesystem.sync()
            except Error as error:
                if (writer := filesystem.volume.writing()).unsaved:
                    failure = Error(f"{error}\n{unsaved.held(writer, self._directory)}")
        await _reply(wire, failure)
        if failure is None:
            self._leaving.append(wire)

    async def _work(self, wire: Wire, request: requests.AnyRequest) -> None:
        filesystem = self.filesystem
        if filesystem is None or not request.while_mounted:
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
                    outcome = await _attempt(request, filesystem, progress)
                sender.close()
                with trio.move_on_after(5):
                    await relayed.wait()
        finally:
            self._working.pop(scope).set()
        if isinstance(outcome, Status):
            outcome.writer = f"process {os.getpid()}, mounted on {self._directory}"
            if (writer := filesystem.volume.writer) and writer.failure and writer.unsaved:
                outcome.notes.append(unsaved.held(writer, self._directory))
        return await _reply(wire, outcome)


async def _attempt(
    request: requests.AnyRequest, filesystem: Filesystem, progress: Callable[[str, int, int], None]
) -> object:
    try:
        return await request.perform(filesystem, progress)
    except Error as error:
        return error
    except Exception as bug:
        report_bug(type(request).__name__, bug)
        return Error(f"the mount met a bug ({type(bug).__name__}), and its log has the details")


async def _reply(wire: Wire, outcome: object) -> None:
    if isinstance(outcome, Error):
        await wire.send(error=str(outcome), usage=isinstance(outcome, UsageError))
    else:
        await wire.send(result=outcome)
