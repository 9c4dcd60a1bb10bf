"""Remove from a copy what its source lacks. No symlink is followed, and no mount point passed."""

import errno
import logging
import os
from collections.abc import AsyncGenerator, Container
from contextlib import AsyncExitStack, aclosing, closing
from dataclasses import dataclass, field

import trio

from keylessfs.errors import Error
from keylessfs.files.folder import Entry, Folder, Identity, Route
from keylessfs.files.options import Complain, Options, Summary

log = logging.getLogger(__name__)

LOST_AND_FOUND = b"lost+found"
MOST_SUSPECTS = 50_000


class Suspects:
    """The directories in which a copy saw more than the source has, and those above them."""

    def __init__(self) -> None:
        self.identities: dict[Route, Identity] = {}
        """Of each in the source."""
        self._too_many = False

    def add(self, route: Route, identity: Identity) -> None:
        if len(self.identities) < MOST_SUSPECTS:
            self.identities[route] = identity
        else:
            self._too_many = True

    @property
    def any(self) -> bool:
        return bool(self.identities)

    def __contains__(self, route: object) -> bool:
        return self._too_many or route in self.identities


async def is_empty(folder: Folder) -> bool:
    """A new filesystem has a lost+found, and is no less empty for it."""
    async with aclosing(folder.names()) as names:
        async for name in names:
            if name != LOST_AND_FOUND:
                return False
    return True


@dataclass(slots=True)
class _Level:
    source: Folder | None
    """None if the source lacks this directory, which goes too once it is empty."""
    target: Folder
    entry: Entry
    route: Route
    names: AsyncGenerator[bytes, None]
    keeps: bool = False
    touched: bool = False
    held: AsyncExitStack = field(default_factory=AsyncExitStack)


class Deletion:
    """Of one directory that was copied. `path` is its name in the target, for messages."""

    def __init__(
        self,
        path: bytes,
        options: Options,
        summary: Summary,
        complain: Complain,
        protected: dict[Identity, str],
    ) -> None:
        self._path = path
        self._options = options
        self._summary = summary
        self._complain = complain
        self._protected = protected
        self._levels: list[_Level] = []
        self._suspects = Suspects()
        self._avoided: Container[Identity] = ()

    async def run(
        self,
        source: Folder,
        target: Folder,
        name: bytes,
        suspects: Suspects,
        avoided: Container[Identity],
    ) -> None:
        """`name` in `target` is the copy of `source`, whose `avoided` directories were left out."""
        self._suspects, self._avoided = suspects, avoided
        if entry := await target.entry(name):
            await self._enter(await source.enter(b"."), target, name, entry, ())
            await self._walk()

    async def remove(self, target: Folder, route: Route, name: bytes, entry: Entry) -> bool:
        """One entry, with all that is in it. Gives whether nothing of it had to be spared."""
        if await self._spares(target, route, name, entry):
            return False
        if entry.is_folder:
            level = await self._enter(None, target, name, entry, (*route, name))
            await self._walk()
            if level.keeps:
                return False
        await self._unlink(target, route, name, entry)
        return True

    def _shown(self, *route: bytes) -> bytes:
        return os.path.join(self._path, *route)

    async def _enter(
        self, source: Folder | None, outer: Folder, name: bytes, entry: Entry, route: Route
    ) -> _Level:
        async with AsyncExitStack() as held:
            if source:
                held.enter_context(closing(source))
            target = held.enter_context(closing(await outer.enter(name)))
            if (now := await target.entry(b".")) is None or now.identity != entry.identity:
                raise OSError(errno.ESTALE, "it was replaced meanwhile")
            names = await held.enter_async_context(aclosing(target.names()))
            self._levels.append(_Level(source, target, entry, route, names, held=held.pop_all()))
        return self._levels[-1]

    async def _walk(self) -> None:
        try:
            while self._levels:
                await trio.lowlevel.checkpoint()
                level = self._levels[-1]
                name = await anext(level.names, None)
                try:
                    await (self._leave() if name is None else self._judge(level, name))
                except OSError as error:
                    if error.errno in (errno.EROFS, errno.ENOTCONN):
                        raise
                    for each in self._levels:
                        each.keeps = True
                    path = self._shown(*level.route, *filter(None, [name]))
                    self._complain(path, f"it was not deleted: {error.strerror}")
        finally:
            while self._levels:
                await self._levels.pop().held.aclose()

    async def _judge(self, level: _Level, name: bytes) -> None:
        if (entry := await level.target.entry(name)) is None:
            return
        route = (*level.route, name)
        if level.source and (original := await level.source.entry(name)):
            if (
                entry.is_folder
                and original.is_folder
                and route in self._suspects
                and original.identity not in self._avoided
                and not await self._spares(level.target, level.route, name, entry)
            ):
                self._require_same(route, original)
                await self._enter(await level.source.enter(name), level.target, name, entry, route)
        elif await self._spares(level.target, level.route, name, entry) or (
            await _is_alias(level, name, entry)
        ):
            level.keeps = True
        elif entry.is_folder:
            await self._enter(None, level.target, name, entry, route)
        else:
            await self._unlink_in(level, name, entry)

    def _require_same(self, route: Route, original: Entry) -> None:
        if self._suspects.identities.get(route, original.identity) != original.identity:
            raise Error(
                f"the source of {os.fsdecode(self._shown(*route))} was replaced or unmounted "
                "during the copy, so nothing more was deleted. Run this again."
            )

    async def _spares(self, target: Folder, route: Route, name: bytes, entry: Entry) -> bool:
        if (exclude := self._options.exclude) and exclude(route, name, entry.is_folder):
            return True
        if name == LOST_AND_FOUND and entry.is_folder and not route:
            return True  # it may hold what a repair has rescued
        why = self._protected.get(entry.identity)
        if not why and entry.is_folder and await target.is_mount_point(name):
            why = "it is a mount point"
        if why:
            log.warning("--delete leaves %s alone: %s", os.fsdecode(self._shown(*route, name)), why)
        return bool(why)

    async def _leave(self) -> None:
        level = self._levels.pop()
        async with level.held:
            if level.touched and (level.source or level.keeps):
                await level.target.reset(level.entry)
        if self._levels and level.source is None:
            if level.keeps:
                self._levels[-1].keeps = True
            else:
                await self._unlink_in(self._levels[-1], level.route[-1], level.entry)

    async def _unlink_in(self, level: _Level, name: bytes, entry: Entry) -> None:
        if not (level.touched or self._options.dry_run):
            level.touched = True
            await level.target.unlock()
        await self._unlink(level.target, level.route, name, entry)

    async def _unlink(self, target: Folder, route: Route, name: bytes, entry: Entry) -> None:
        if not self._options.dry_run:
            await target.remove(name, folder=entry.is_folder)
        self._summary.deleted += 1
        self._options.announce("delete", self._shown(*route, name) + b"/" * entry.is_folder)


async def _is_alias(level: _Level, name: bytes, entry: Entry) -> bool:
    """Whether a target that ignores case holds a file of the source under this spelling."""
    other = os.fsencode(os.fsdecode(name).swapcase())
    if level.source is None or other == name or len(other) != len(name):
        return False
    if (twin := await level.target.entry(other)) is None or twin.identity != entry.identity:
        return False
    async with aclosing(level.source.names()) as names:
        async for each in names:
            if os.fsdecode(each).casefold() == os.fsdecode(name).casefold():
                return True
    return False
