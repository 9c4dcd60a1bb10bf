"""The changes that wait for a turn, and the upload that holds their data.

A writer that is alone keeps the turn and changes the volume directly, which takes the fewest
requests. Once it has met another writer, it gathers its changes here.
"""

import errno
import logging
import math
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import TypeVar

import trio

from keylessfs.backends import Bytes
from keylessfs.errors import Error
from keylessfs.files.copying import reason
from keylessfs.files.parallel.staging import Staged, Staging
from keylessfs.files.stored import Opened
from keylessfs.fs.filesystem import Filesystem
from keylessfs.progress import Upload
from keylessfs.turns.command import CommandTurns
from keylessfs.turns.open_files import WAIT, OpenFiles

T = TypeVar("T")
log = logging.getLogger(__name__)

Step = Callable[[], Awaitable[bool | None]]
"""Gives False if some attributes could not be kept."""

_MOST_STEPS = 2000
_MOST_EXTENTS = 8192
_MOST_BYTES = 512 << 20
_MOST_SECONDS = 60.0
"""What is not entered yet has to be sent again if the command is killed."""


class Batch:
    def __init__(self, turns: CommandTurns, filesystem: Filesystem) -> None:
        self.turns = turns
        self.opened = Opened(filesystem)
        self.planned: dict[tuple[object, bytes], object] = {}
        """What the steps will put under each name, until they have been taken."""
        self._steps: list[tuple[bytes, Step]] = []
        self._staging: Staging | None = None
        self._began = 0.0
        self._uploaded = 0
        self._in_turn: set[trio.lowlevel.Task] = set()
        self._lock = trio.StrictFIFOLock()
        self._failure: Error | None = None

    async def progress(self) -> Upload:
        turns = self.turns.progress
        now = self._staging.upload.progress if self._staging else turns._replace(taken=0)
        return now._replace(taken=self._uploaded + now.taken + turns.taken)

    # Using the volume itself.

    async def look(self) -> None:
        """Before reading."""
        if not self.in_turn:
            await self.turns.alone()
            self.opened.filesystem = (await self.turns.reading()).filesystem

    @property
    def in_turn(self) -> bool:
        return bool(self._in_turn) and trio.lowlevel.current_task() in self._in_turn

    @property
    def failed(self) -> bool:
        return self.turns.lost or (self._failure is not None and not self._lock.locked())

    @property
    def is_empty(self) -> bool:
        return not (self._steps or self._staging or self._lock.locked() or self._failure)

    async def is_direct(self) -> bool:
        return self.in_turn or (self.is_empty and await self.turns.alone())

    @asynccontextmanager
    async def turn(self, *, finishing: bool = False) -> AsyncIterator[None]:
        """Within the block this task's changes are made at once, with no other writer's between."""
        if self.in_turn:
            yield
        elif self.is_empty:
            async with self._turn(finishing=finishing):
                yield
        else:
            async with self._lock, self._flushed():
                yield

    @asynccontextmanager
    async def turn_for(self, number: int) -> AsyncIterator[None]:
        """A turn in which no shared mount has that file open for writing."""
        files, deadline = OpenFiles(self.turns), math.inf
        while True:
            async with self.turn():
                filesystem = self.opened.filesystem
                if (rival := await filesystem.run(files.rival, filesystem.volume, number)) is None:
                    yield
                    return
            deadline = min(deadline, trio.current_time() + WAIT)
            await files.outwait(number, rival, deadline)

    async def apply(self, work: Callable[[], Awaitable[T]], *, finishing: bool = False) -> T:
        async with self.turn(finishing=finishing):
            return await work()

    @asynccontextmanager
    async def _turn(self, *, finishing: bool = False) -> AsyncIterator[None]:
        with await self.turns.changing(finishing=finishing) as self.opened.filesystem:
            self.opened.turn = self.turns.serial
            self._in_turn.add(task := trio.lowlevel.current_task())
            try:
                yield
            finally:
                self._in_turn.remove(task)

    # Gathering.

    async def defer(self, name: bytes, step: Step, key: object = None, plan: object = None) -> None:
        """Until the step is taken, `plan` stands for the name in the folder that `key` means."""
        async with self._lock:
            self._require_no_failure()
            self._add_step(name, step)
            if key is not None:
                self.planned[key, name] = plan
        await self._flush_if_full()

    async def going_by(self, name: bytes, look: Callable[[], Awaitable[T]]) -> T:
        """What `look` finds. The steps that follow are taken only if it finds that in a turn."""
        if await self.is_direct():
            return await self.apply(look)
        found = await look()

        async def confirm() -> None:
            if await look() != found:
                raise OSError(errno.ESTALE, "another writer has changed where this path leads")

        await self.defer(name, confirm)
        return found

    async def stage(
        self,
        staged: Staged | None,
        offset: int,
        data: Bytes,
        name: bytes,
        enter: Callable[[Staged], Awaitable[None]],
    ) -> Staged | None:
        """Add to what a file has in the upload. `enter` is to put that into the file."""
        rest = memoryview(data)
        while rest:
            async with self._lock:
                self._require_no_failure()
                if self._staging is None:
                    volume = (await self.turns.reading()).filesystem.volume
                    self._staging = Staging(self.turns, volume.begin_upload())
                if staged is None or staged.staging is not self._staging:
                    staged = Staged(self._staging, offset)
                    self._add_step(name, partial(enter, staged))
                taken = await staged.add(offset, rest)
            offset, rest = offset + taken, rest[taken:]
            await self._flush_if_full()
        return staged

    async def complete(self, staged: Staged | None) -> None:
        """The file has no more data."""
        if staged and not self.in_turn:
            async with self._lock:
                await staged.cut()

    def _add_step(self, name: bytes, step: Step) -> None:
        if not self._steps:
            self._began = trio.current_time()
        self._steps.append((name, step))

    async def _flush_if_full(self) -> None:
        staging, age = self._staging, trio.current_time() - self._began
        loads = [len(self._steps) / _MOST_STEPS, age / _MOST_SECONDS]
        if staging:
            loads += [staging.extents / _MOST_EXTENTS, staging.upload.size / _MOST_BYTES]
        # A chunk that is cut short by a turn would not be found when the file is put again.
        if self._steps and max(loads) >= (2 if staging and staging.uncut else 1):
            await self.flush()

    # Committing.

    async def flush(self) -> None:
        if not (self.is_empty or self.in_turn):
            async with self._lock:
                self._require_no_failure()
                if self._steps:
                    async with self._flushed():
                        pass

    async def sync(self) -> None:
        await self.flush()
        await self.turns.sync()

    def _require_no_failure(self) -> None:
        """A file that lacks a part must never get its name."""
        if self._failure:
            raise self._failure.with_traceback(None)

    @asynccontextmanager
    async def _flushed(self) -> AsyncIterator[None]:
        """Needs the lock. The block runs in the same turn as the steps."""
        self._require_no_failure()
        if staging := self._staging:
            await staging.finish()
            await self.turns.wait.until_ended(staging.upload.wait_for_the_rest)
        async with self._turn():
            self._failure = Error("this write was interrupted. Run it again.")
            try:
                await self._take_steps(staging)
            except Error as error:
                self._failure = error
                raise
            self._failure = None
            yield

    async def _take_steps(self, staging: Staging | None) -> None:
        if staging:
            staging.first_pack = await self.opened.filesystem.volume.enter_upload(staging.upload)
        plainer = 0
        for name, step in self._steps:
            try:
                plainer += await step() is False
            except OSError as error:
                why = reason(error)
                if "another writer" not in why:
                    why += ". Another writer may have changed its directory meanwhile"
                raise Error(f"{os.fsdecode(name)}: {why}. Run this again.") from None
        if plainer:
            log.warning("the target refused some attributes of %d files", plainer)
        self._uploaded += staging.upload.size if staging else 0
        self._steps, self._staging, self.planned = [], None, {}
