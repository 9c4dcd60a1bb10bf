"""Copy a tree from one kind of folder to another, going on past whatever can't be copied."""

import errno
import itertools
import logging
import os
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from contextlib import aclosing, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass

import trio

from keylessfs.errors import Error
from keylessfs.files import paths
from keylessfs.files.damaged_reads import LOST
from keylessfs.files.folder import Draft, Entry, Folder, Piece, Sink
from keylessfs.fs.records import refusal
from keylessfs.progress import Progress

log = logging.getLogger(__name__)

Complain = Callable[[bytes, str], None]
"""Takes a path of the source, and what is wrong with it."""

MOST_LINKED = 200_000
_TIDYING = 10.0
_HOPELESS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.ENOTCONN)


def reason(error: Exception) -> str:
    return error.strerror if isinstance(error, OSError) and error.strerror else str(error)


@asynccontextmanager
async def drafting(sink: Sink, name: bytes) -> AsyncIterator[Draft]:
    """The block must finish the draft, or raise."""
    there = await sink.entry(name)
    if there and there.is_folder:
        raise refusal(errno.EISDIR)
    draft = await sink.draft(name)
    try:
        yield draft
    except BaseException:
        # If this fails too, the first error says why, and the next run removes the draft.
        with trio.move_on_after(_TIDYING, shield=True), suppress(Error, OSError):
            await draft.discard()
        raise


@dataclass(slots=True)
class _Level:
    source: Folder
    sink: Sink
    names: AsyncGenerator[bytes, None]
    entry: Entry | None
    """None for a directory that is only filled, and keeps its own attributes."""
    path: bytes
    route: tuple[bytes, ...]
    """From the folder that the copy goes into."""

    async def close(self) -> None:
        await self.names.aclose()
        self.source.close()
        self.sink.close()


class Copy:
    def __init__(self, top: Sink, complain: Complain, progress: Progress) -> None:
        self.avoid: dict[tuple[int, int], str] = {}
        """Directories that would grow as they were copied, by identity, and why."""
        self._top = top
        self._complain = complain
        self._progress = progress
        self._linked: dict[tuple[int, int], tuple[tuple[bytes, ...], bytes, int]] = {}
        self._levels: list[_Level] = []
        self._bytes = self._total = self._plainer = self._unlinked = 0

    async def run(self, source: Folder, name: bytes, new: bytes, path: bytes) -> None:
        """Copy `name` to `new`; if that is ".", copy what is in it. `path` is for complaints."""
        try:
            await self._one(source, name, self._top, new, path, ())
            while self._levels:
                await trio.lowlevel.checkpoint()
                await self._step(self._levels[-1])
        finally:
            while self._levels:
                await self._levels.pop().close()
        if self._plainer:
            log.warning("the target refused some attributes of %d files", self._plainer)
        if self._unlinked:
            log.warning("%d hard links may have become separate copies", self._unlinked)

    @contextmanager
    def _trying(self, path: bytes) -> Iterator[None]:
        try:
            yield
        except (*LOST, _SourceFailed, OSError) as error:
            if isinstance(error, OSError) and error.errno in _HOPELESS:
                raise Error(f"can't copy {os.fsdecode(path)}: {reason(error)}") from None
            self._complain(path, reason(error))

    async def _step(self, level: _Level) -> None:
        name = None
        with self._trying(level.path):
            name = await anext(level.names, None)
        if name is None:
            with self._trying(level.path):
                if level.entry:
                    self._plainer += not await level.sink.finish(level.entry)
            await self._levels.pop().close()
        elif paths.is_name(name):
            path = os.path.join(level.path, name)
            await self._one(level.source, name, level.sink, name, path, level.route)
        else:
            self._complain(level.path, f"it lists {name!r}, which is no name for a file")

    async def _one(
        self,
        source: Folder,
        name: bytes,
        sink: Sink,
        new: bytes,
        path: bytes,
        route: tuple[bytes, ...],
    ) -> None:
        with self._trying(path):
            if (entry := await source.entry(name)) is None:
                raise refusal(errno.ENOENT)
            if not entry.is_folder and await self._link(entry, sink, new):
                return
            try:
                entry.xattrs = await source.xattrs(name)
            except PermissionError:
                self._plainer += 1  # its contents are refused too, and that is reported
            except LOST as error:
                self._complain(path, f"its extended attributes are lost: {error}")
            if entry.is_folder:
                await self._descend(source, name, entry, sink, new, path, route)
                return
            if entry.is_file:
                self._total = 0 if self._levels else entry.size
                await self.file(source.pieces(name, rescue=True), entry, sink, new)
            else:
                self._plainer += not await sink.make_special(new, entry)
            if entry.links > 1 and len(self._linked) < MOST_LINKED:
                self._linked[entry.identity] = route, new, entry.links - 1
            elif entry.links > 1:
                self._unlinked += 1

    async def _descend(
        self,
        source: Folder,
        name: bytes,
        entry: Entry,
        sink: Sink,
        new: bytes,
        path: bytes,
        route: tuple[bytes, ...],
    ) -> None:
        if why := self.avoid.get(entry.identity):
            log.warning("%s is left out: %s", os.fsdecode(path), why)
            return
        if any(x.entry and x.entry.identity == entry.identity for x in self._levels):
            raise OSError(errno.ELOOP, "this directory lies inside itself")
        inner = await source.enter(name)
        try:
            if (there := await sink.entry(new)) is None:
                await sink.make_folder(new, 0o700)
            elif not there.is_folder:
                raise OSError(errno.ENOTDIR, "what has its name in the target is no directory")
            if not self._levels and (there := await sink.entry(new)):
                self.avoid[there.identity] = "the copy goes there"
            target = await sink.enter(new)
        except BaseException:
            inner.close()
            raise
        own = None if new == b"." else entry
        self._levels.append(_Level(inner, target, inner.names(), own, path, (*route, new)))

    async def _link(self, entry: Entry, sink: Sink, new: bytes) -> bool:
        if entry.links < 2 or entry.identity not in self._linked:
            return False
        route, old, left = self._linked.pop(entry.identity)
        if left > 1:
            self._linked[entry.identity] = route, old, left - 1
        try:
            async with paths.inside(self._top, route) as origin:
                await sink.link(new, origin, old)
        except OSError as error:
            if error.errno not in (errno.EPERM, errno.EACCES, errno.EMLINK, errno.EXDEV):
                raise
            self._unlinked += 1
            return False
        return True

    async def file(
        self, pieces: AsyncGenerator[Piece, None], entry: Entry, sink: Sink, name: bytes
    ) -> None:
        """What is left of a damaged file is kept under another name, lest it pass for whole."""
        loss, rescued, entry.size = None, 0, 0
        async with aclosing(pieces), drafting(sink, name) as draft:
            while True:
                try:
                    piece = await anext(pieces, None)
                except Error as error:
                    if not (rescued and isinstance(error, LOST)):
                        raise _SourceFailed(str(error)) from None
                    piece, loss = None, error
                if piece is None:
                    break
                offset, data = piece
                await draft.write(offset, data)
                entry.size, rescued = offset + len(data), rescued + len(data)
                self._bytes += len(data)
                self._progress("copying", self._bytes, self._total)
                await trio.lowlevel.checkpoint()
            if loss:
                name, entry.mode = await _name_for_remains(sink, name), entry.mode & ~0o7111
            self._plainer += not await draft.finish(name, entry)
        if loss:
            raise _SourceFailed(
                f"{loss}. {os.fsdecode(name)} has {rescued:,} of its {entry.size:,} bytes, "
                "and zeros for the rest"
            )


class _SourceFailed(Error):
    """Unlike an `Error` of the sink, this concerns one file only."""


async def _name_for_remains(sink: Sink, name: bytes) -> bytes:
    for number in itertools.count():
        candidate = name[:230] + b".damaged" + (b"-%d" % number if number else b"")
        if await sink.entry(candidate) is None:
            break
    return candidate
