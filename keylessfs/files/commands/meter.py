"""The progress of a copy over a line: what has arrived, and of how much.

A volume accepts data some packs before it has stored it, which on a slow line is minutes.
"""

from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager, closing, suppress

import trio

from keylessfs.errors import Error
from keylessfs.files.folder import Folder, Route
from keylessfs.files.options import Options
from keylessfs.progress import REPORT_EVERY, Progress, Upload
from keylessfs.tasks import tasks

Gauge = Callable[[], Awaitable[Upload]]
_DEEPEST = 100


class Meter:
    """Stands between a copy and its `Progress`, and changes nothing until it is asked to."""

    def __init__(self, nursery: trio.Nursery, progress: Progress, options: Options) -> None:
        self._nursery = nursery
        self._progress = progress
        self._options = options
        self._gauged = False
        self._accepted = self._stated = self._counted = self._counting = 0

    def __call__(self, stage: str, done: int, total: int) -> None:
        self._accepted, self._stated = done, total
        if not self._gauged:
            self._progress(stage, done, self._total)

    @property
    def _total(self) -> int:
        return max(self._stated, 0 if self._counting else self._counted)

    def count(self, opened: Callable[[], Awaitable[tuple[Folder, bytes]]]) -> None:
        """Add up a source's files meanwhile. With `--update` that would not tell what is to do."""
        if self._options.watched and not (self._options.update or self._options.dry_run):
            self._counting += 1
            self._nursery.start_soon(self._count, opened)

    async def _count(self, opened: Callable[[], Awaitable[tuple[Folder, bytes]]]) -> None:
        with suppress(Error, OSError):  # the copy meets the same, and reports it
            folder, name = await opened()
            with closing(folder):
                await self._add(folder, name, None)
        self._counting -= 1

    async def _add(self, folder: Folder, name: bytes, route: Route | None) -> None:
        await trio.lowlevel.checkpoint()
        exclude = self._options.exclude
        with suppress(Error, OSError):  # as above
            entry = await folder.entry(name)
            if not entry or (
                route is not None and exclude and exclude(route, name, entry.is_folder)
            ):
                return
            self._counted += entry.size * entry.is_file
            below = () if route is None else (*route, name)
            if entry.is_folder and len(below) < _DEEPEST:
                with closing(await folder.enter(name)) as inner:
                    async with aclosing(inner.names()) as names:
                        async for each in names:
                            await self._add(inner, each, below)

    async def follow(self, gauge: Gauge) -> None:
        """From now on, show what the writer has stored and not what it has accepted."""
        if self._options.watched:
            self._gauged = True
            self._nursery.start_soon(self._follow, gauge, (await gauge()).taken)

    async def _follow(self, gauge: Gauge, start: int) -> None:
        # Compression lies between the two counts, so each is noted beside the other.
        marks, done = deque([(start, 0)]), 0
        with suppress(Error, trio.ClosedResourceError):  # the mount is done with, or has gone
            while True:
                await trio.sleep(REPORT_EVERY)
                accepted, upload = self._accepted, await gauge()
                if marks[-1] != (upload.taken, accepted):
                    marks.append((upload.taken, accepted))
                before, done = done, max(done, _source_bytes(marks, upload.taken - upload.left))
                if upload.left or done > before:
                    self._progress(upload.stage, done, self._total)


def _source_bytes(marks: deque[tuple[int, int]], stored: int) -> int:
    while len(marks) > 1 and marks[1][0] <= stored:
        marks.popleft()
    if len(marks) == 1 or stored <= marks[0][0]:
        return marks[0][1]
    (low, first), (high, last) = marks[0], marks[1]
    return first + (last - first) * (stored - low) // (high - low)


@asynccontextmanager
async def metered(progress: Progress, options: Options) -> AsyncIterator[Meter]:
    async with tasks() as nursery:
        yield Meter(nursery, progress, options)
