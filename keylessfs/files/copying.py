"""Copy a tree from one kind of folder to another, going on past whatever can't be copied."""

import errno
import itertools
import logging
import os
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import (
    AbstractAsyncContextManager,
    aclosing,
    asynccontextmanager,
    closing,
    nullcontext,
    suppress,
)
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import trio

from keylessfs.errors import Error
from keylessfs.files import comparison, paths, skimming
from keylessfs.files.damaged_reads import LOST
from keylessfs.files.deletion import Deletion, Suspects
from keylessfs.files.folder import Draft, Entry, Folder, Identity, Piece, Route, Sink
from keylessfs.files.local import LocalFolder
from keylessfs.files.options import Complain, Options, Summary
from keylessfs.files.resuming import WORTH_RESUMING, IsPresent, Outdated, Resuming
from keylessfs.fs.records import refusal
from keylessfs.progress import Progress

__all__ = ["ABSENT", "Complain", "Copy", "drafting", "reason"]

log = logging.getLogger(__name__)

MOST_LINKED = 200_000
_TIDYING = 10.0
_HOPELESS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.ENOTCONN)
_STEPS_A_TURN = 64
_BYTES_A_TURN = 64 << 10
"""To let other tasks run costs more than to find a file unchanged, or to copy a small one."""


class _SourceFailed(Error):
    """Unlike an `Error` of the sink, this concerns one file only."""


_TROUBLE = (*LOST, _SourceFailed, OSError)


class _Absent:
    """A directory that a dry run would make. A dry run asks nothing else of its target."""

    async def entry(self, name: bytes) -> None:
        return None

    def close(self) -> None:
        """Nothing is held."""


ABSENT = cast(Sink, _Absent())


def reason(error: Exception) -> str:
    return error.strerror if isinstance(error, OSError) and error.strerror else str(error)


@asynccontextmanager
async def drafting(
    sink: Sink, name: bytes, *, resume: IsPresent | None = None
) -> AsyncIterator[Draft]:
    """The block must finish the draft, or raise."""
    there = await sink.entry(name)
    if there and there.is_folder:
        raise refusal(errno.EISDIR)
    lasting = await Resuming.open(_readable(sink), name, resume) if resume else None
    draft = lasting or await sink.draft(name)
    try:
        yield draft
    except BaseException as cause:
        # If this fails too, the first error says why, and the next run removes the draft.
        with trio.move_on_after(_TIDYING, shield=True), suppress(Error, OSError):
            await (lasting.abandon(cause) if lasting else draft.discard())
        raise


def _readable(sink: Sink) -> Folder:
    """For a sink in which an entry was found. Only the inbox is no folder, and it shows none."""
    return cast(Folder, sink)


@dataclass(slots=True)
class _Level:
    """A directory of the source, and the one that it is copied into."""

    source: Folder
    sink: Sink
    path: bytes
    route: Route = ()
    """From the folder that the copy goes into."""
    entry: Entry | None = None
    """None for a directory that is only filled, and keeps its own attributes."""
    existed: bool = False
    identity: Identity = (0, 0)
    shared: int = 0
    """How many names of the source the sink has."""
    suspect: bool = False
    unlocked: bool = False


@dataclass
class _Tree:
    """A directory that has been copied, as the deletion needs to know it."""

    source: Folder
    name: bytes
    new: bytes
    shown: bytes
    suspects: Suspects = field(default_factory=Suspects)


class _Linked(NamedTuple):
    route: Route
    name: bytes
    left: int
    copy: Identity | None
    """The file in the sink, if the sink shows it."""
    kept: bool
    """Whether that was there already."""


class Copy:
    def __init__(
        self, top: Sink, complain: Complain, progress: Progress, options: Options | None = None
    ) -> None:
        self.avoid: dict[Identity, str] = {}
        """Directories that would grow as they were copied, and why."""
        self.protected: dict[Identity, str] = {}
        """What must not be deleted from the target, and why."""
        self.irreplaceable: dict[Identity, str] = {}
        """Files in the target that no copy may take the place of, and why."""
        self.summary = Summary()
        self.resumes: IsPresent | None = None
        """If set, a large file goes on from where an earlier copy of it was interrupted."""
        self.turn: Callable[[], AbstractAsyncContextManager[None]] = nullcontext
        """Within its block no other writer changes the sink."""
        self._top = top
        self._began = time.time_ns()
        """A later ctime proves nothing: to replace one name of a file moves that of the others."""
        self._tell = complain
        self._progress = progress
        self._options = options or Options()
        self._linked: dict[Identity, _Linked] = {}
        self._levels: list[tuple[_Level, AsyncGenerator[bytes, None]]] = []
        self._trees: list[_Tree] = []
        self._total = self._plainer = self._unlinked = 0

    async def run(
        self, source: Folder, name: bytes, new: bytes, path: bytes, shown: bytes = b""
    ) -> None:
        """Copy `name` to `new`; if that is ".", copy what is in it.

        Messages call the source `path`, and the copy `shown`.
        """
        self._trees.append(_Tree(source, name, new, shown))
        self._plainer = self._unlinked = steps = 0
        try:
            await self._one(_Level(source, self._top, path), name, new)
            while self._levels:
                if not (steps := (steps + 1) % _STEPS_A_TURN):
                    await trio.lowlevel.checkpoint()
                await self._step(*self._levels[-1])
        finally:
            while self._levels:
                await self._close_level()
        if self._plainer:
            log.warning("the target refused some attributes of %d files", self._plainer)
        if self._unlinked:
            log.warning("%d hard links may have become separate copies", self._unlinked)

    async def delete(self) -> None:
        """After all runs, whose sources are still open: remove what those lack, if asked to."""
        if not self._options.delete:
            return
        if self.summary.failed:
            log.warning("nothing was deleted, because not everything could be copied")
            return
        for tree in self._trees:
            if tree.suspects.any:
                deletion = self._deletion(tree, self._options, self.summary)
                with closing(await tree.source.enter(tree.name)) as source:
                    top = _readable(self._top)
                    await deletion.run(source, top, tree.new, tree.suspects, self.avoid)

    def _deletion(self, tree: _Tree, options: Options, summary: Summary) -> Deletion:
        return Deletion(tree.shown, options, summary, self._complain, self.protected)

    def _complain(self, path: bytes, why: str) -> None:
        self.summary.failed += 1
        self._tell(path, why)

    def _failed(self, path: bytes, error: Exception) -> None:
        if isinstance(error, OSError) and error.errno in _HOPELESS:
            raise Error(f"can't copy {os.fsdecode(path)}: {reason(error)}") from None
        self._complain(path, reason(error))

    def _path(self, level: _Level, name: bytes) -> bytes:
        return os.path.join(level.path, name) if level.route else level.path

    async def _step(self, level: _Level, names: AsyncGenerator[bytes, None]) -> None:
        try:
            name = await anext(names, None)
        except _TROUBLE as error:
            name = None
            self._failed(level.path, error)
        if name is None:
            try:
                await self._finish(level)
            except _TROUBLE as error:
                self._failed(level.path, error)
            await self._close_level()
        elif paths.is_name(name):
            await self._one(level, name, name)
        else:
            self._complain(level.path, f"it lists {name!r}, which is no name for a file")

    async def _close_level(self) -> None:
        level, names = self._levels.pop()
        await names.aclose()
        level.source.close()
        level.sink.close()

    async def _finish(self, level: _Level) -> None:
        options, entry = self._options, level.entry
        compares = options.delete and level.existed
        if compares and (level.suspect or await _readable(level.sink).count() != level.shared):
            self._trees[-1].suspects.add(level.route[1:], level.identity)
            if len(self._levels) > 1:
                self._levels[-2][0].suspect = True
        if entry is None or options.dry_run:
            return
        if not (options.update and level.existed):
            self._plainer += not await level.sink.finish(entry)
            return
        sink = _readable(level.sink)
        there = await sink.entry(b".")
        same = there and comparison.same_attributes(entry, there)
        if not (same and await comparison.same_xattrs(entry, sink, b".")):
            self._plainer += not await sink.describe(b".", entry)

    async def _one(self, level: _Level, name: bytes, new: bytes) -> None:
        options = self._options
        try:
            if (entry := await level.source.entry(name)) is None:
                raise refusal(errno.ENOENT)
            if (
                options.exclude
                and (level.route or not entry.is_folder)
                and options.exclude(level.route[1:], name, entry.is_folder)
            ):
                self.summary.excluded += 1
                return
            there = await level.sink.entry(new) if level.existed or not level.route else None
            if there and there.is_folder != entry.is_folder:
                await self._clear_way(level, new, there)
                there = None
            if entry.is_folder:
                await self._descend(level, name, new, entry, there)
                return
            level.shared += bool(there) or not options.dry_run
            if there and (why := self.irreplaceable.get(there.identity)):
                self._leave_out(level, name, why)
                return
            if entry.links > 1 and await self._link(level, name, new, entry, there):
                return
            kept = there is not None and await self._update(level, name, new, entry, there)
            if not kept:
                await self._send(level, name, new, entry)
            if entry.links > 1 and len(self._linked) < MOST_LINKED:
                copy = await _identity(level.sink, new)
                first = _Linked(level.route, new, entry.links - 1, copy, kept)
                self._linked[entry.identity] = first
            elif entry.links > 1:
                self._unlinked += 1
        except _TROUBLE as error:
            self._failed(self._path(level, name), error)

    def _leave_out(self, level: _Level, name: bytes, why: str) -> None:
        """That fails a copy only if it was all that the user asked for."""
        if level.route:
            log.warning("%s is left out: %s", os.fsdecode(self._path(level, name)), why)
        else:
            self._complain(level.path, why)

    async def _read_xattrs(self, level: _Level, name: bytes, entry: Entry) -> None:
        try:
            entry.xattrs = await level.source.xattrs(name)
        except PermissionError:
            self._plainer += 1  # its contents are refused too, and that is reported
        except LOST as error:
            self._complain(self._path(level, name), f"its extended attributes are lost: {error}")

    async def _unlock(self, level: _Level) -> None:
        """A read-only directory from an earlier copy gets its mode back when it is finished."""
        if level.existed and level.entry and not level.unlocked:
            level.unlocked = True
            await _readable(level.sink).unlock()

    async def _update(
        self, level: _Level, name: bytes, new: bytes, entry: Entry, there: Entry
    ) -> bool:
        """Gives whether the file that is there can stay."""
        if not (self._options.update and comparison.same_contents(entry, there)):
            return False
        sink, same = _readable(level.sink), comparison.same_attributes(entry, there)
        # To set an extended attribute moves the ctime, which saves asking for them all.
        # But what comes from a volume is often older than the copy that it is to correct.
        newer = entry.ctime < there.ctime < self._began
        if not (same and newer and isinstance(level.source, LocalFolder)):
            entry.xattrs = await level.source.xattrs(name)
            same = same and await comparison.same_xattrs(entry, sink, new)
        if same:
            self.summary.unchanged += 1
            return True
        if there.links > 1:
            return False  # its other names may be other files in the source
        if not self._options.dry_run:
            self._plainer += not await sink.describe(new, entry)
        self.summary.updated += 1
        self._options.announce("update", self._path(level, name))
        return True

    async def _send(self, level: _Level, name: bytes, new: bytes, entry: Entry) -> None:
        if self._options.dry_run:
            self.summary.bytes += entry.size * entry.is_file
        else:
            await self._read_xattrs(level, name, entry)
            await self._unlock(level)
            if entry.is_file:
                self._total = 0 if level.route else self.summary.bytes + entry.size
                await self._send_file(level, name, new, entry)
            else:
                self._plainer += not await level.sink.make_special(new, entry)
        self._copied(level, name)

    async def _send_file(self, level: _Level, name: bytes, new: bytes, entry: Entry) -> None:
        pieces, before = level.source.pieces, self.summary.bytes
        resume = self.resumes if entry.size >= WORTH_RESUMING else None
        try:
            await self.file(pieces(name, rescue=True), entry, level.sink, new, resume=resume)
        except Outdated:
            self.summary.bytes = before
            await self.file(pieces(name, rescue=True), entry, level.sink, new, resume=resume)

    def _copied(self, level: _Level, name: bytes) -> None:
        self.summary.copied += 1
        self._options.announce("copy", self._path(level, name))

    async def _clear_way(self, level: _Level, name: bytes, there: Entry) -> None:
        """A file has become a directory, or the reverse. The old one too is deleted last."""
        options, sink, route = self._options, _readable(level.sink), level.route[1:]
        rehearsal = Options(exclude=options.exclude, dry_run=True)
        trial = self._deletion(self._trees[-1], rehearsal, Summary())
        if not (options.delete and level.route and await trial.remove(sink, route, name, there)):
            if there.is_folder:
                raise refusal(errno.EISDIR)
            raise OSError(errno.ENOTDIR, "what has its name in the target is no directory")
        if options.dry_run:
            deletion = self._deletion(self._trees[-1], options, self.summary)
            await deletion.remove(sink, route, name, there)
        else:
            await self._unlock(level)
            await sink.rename(name, sink, await _free_name(name, b".replaced", sink, level.source))
        level.suspect = True

    async def _descend(
        self, level: _Level, name: bytes, new: bytes, entry: Entry, there: Entry | None
    ) -> None:
        path, sink, dry_run = self._path(level, name), level.sink, self._options.dry_run
        if why := self.avoid.get(entry.identity):
            log.warning("%s is left out: %s", os.fsdecode(path), why)
            return
        if any(x.entry and x.identity == entry.identity for x, _ in self._levels):
            raise OSError(errno.ELOOP, "this directory lies inside itself")
        await self._read_xattrs(level, name, entry)
        inner = await level.source.enter(name)
        try:
            if there is None and not dry_run:
                await self._unlock(level)
                await sink.make_folder(new, 0o700)
            if not level.route:
                self.protected[entry.identity] = "it is the source"
                if made := await sink.entry(new):
                    self.avoid[made.identity] = "the copy goes there"
            target = ABSENT if dry_run and there is None else await sink.enter(new)
        except BaseException:
            inner.close()
            raise
        level.shared += target is not ABSENT
        own, route = None if new == b"." else entry, (*level.route, new)
        below = _Level(inner, target, path, route, own, there is not None, entry.identity)
        self._levels.append((below, self._names(below)))

    def _names(self, level: _Level) -> AsyncGenerator[bytes, None]:
        if not (self._options.update and level.existed and isinstance(level.source, LocalFolder)):
            return level.source.names()
        exclude, route = self._options.exclude, level.route[1:]

        def skip(name: bytes) -> bool:
            if exclude and exclude(route, name, False):
                return False
            level.shared += 1
            self.summary.unchanged += 1
            return True

        return skimming.changed_names(level.source, _readable(level.sink), self._began, skip)

    async def _link(
        self, level: _Level, name: bytes, new: bytes, entry: Entry, there: Entry | None
    ) -> bool:
        if (first := self._linked.pop(entry.identity, None)) is None:
            return False
        if first.left > 1:
            self._linked[entry.identity] = first._replace(left=first.left - 1)
        if there and first.kept and there.identity == first.copy:
            self.summary.unchanged += 1
            return True
        try:
            if not self._options.dry_run:
                await self._unlock(level)
                async with self.turn(), paths.inside(self._top, first.route) as origin:
                    copy = await origin.entry(first.name)
                    if (copy and copy.identity) != first.copy:
                        return False  # another source has taken that name since
                    putting = isinstance(level.source, LocalFolder)
                    if putting and copy and not comparison.same_contents(entry, copy):
                        return False  # or another writer has
                    await level.sink.link(new, origin, first.name)
        except OSError as error:
            if error.errno not in (errno.EPERM, errno.EACCES, errno.EMLINK, errno.EXDEV):
                raise
            self._unlinked += 1
            return False
        self._copied(level, name)
        return True

    async def file(
        self,
        pieces: AsyncGenerator[Piece, None],
        entry: Entry,
        sink: Sink,
        name: bytes,
        *,
        resume: IsPresent | None = None,
    ) -> None:
        """What is left of a damaged file is kept under another name, lest it pass for whole."""
        loss, rescued, entry.size = None, 0, 0
        async with aclosing(pieces), drafting(sink, name, resume=resume) as draft:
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
                self.summary.bytes += len(data)
                self._progress("copying", self.summary.bytes, self._total)
                if (self.summary.bytes - len(data)) % _BYTES_A_TURN + len(data) >= _BYTES_A_TURN:
                    await trio.lowlevel.checkpoint()
            if loss:
                name, entry.mode = await _free_name(name, b".damaged", sink), entry.mode & ~0o7111
            self._plainer += not await draft.finish(name, entry)
        if loss:
            raise _SourceFailed(
                f"{loss}. {os.fsdecode(name)} has {rescued:,} of its {entry.size:,} bytes, "
                "and zeros for the rest"
            )


async def _identity(sink: Sink, name: bytes) -> Identity | None:
    entry = await sink.entry(name)
    return entry.identity if entry else None


async def _free_name(name: bytes, suffix: bytes, *folders: Sink) -> bytes:
    for number in itertools.count():
        candidate = name[:230] + suffix + (b"-%d" % number if number else b"")
        if not any([await folder.entry(candidate) for folder in folders]):
            break
    return candidate
