"""The FUSE requests of a shared mount: each is served by the reader, or in a turn.

The kernel decides some things before it asks: that a name is free, where a file ends, who may
enter. So a change by path is refused once with ESTALE if the path was looked up before this turn,
which has the kernel look it up again.
"""

import copy
import errno
import os
import stat
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any, NamedTuple, TypeVar

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, RequestContext, SetattrFields

from keylessfs.backends import Bytes
from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.reading import OpenFile
from keylessfs.fs.records import ROOT, Inode, refusal
from keylessfs.fs.snapshot_folder import STRIDE
from keylessfs.mount.kernel_cache import KernelCache
from keylessfs.mount.operations import Operations
from keylessfs.mount.replies import Clock, handler
from keylessfs.mount.retries import Call, Retries, Way
from keylessfs.turns import companions
from keylessfs.turns.open_files import Claimed
from keylessfs.turns.shared_volume import KERNEL_CACHE, SharedVolume
from keylessfs.turns.taker import Phase

T = TypeVar("T")

_DOTS = b".", b".."


class _Known(NamedTuple):
    """What the kernel was last told of an inode."""

    generation: int
    turn: int
    """0 between turns."""
    special: bool = False
    """Whether the kernel opens it without asking, as it does a pipe."""


class _State(Operations):
    """The plain operations on one state of the volume. All states have the same handles."""

    def __init__(self, shared: SharedVolume, reader: Filesystem, clock: Clock) -> None:
        super().__init__(reader, clock)
        self.known = {ROOT: _Known(0, 0)}
        self._shared = shared
        self._turn = 0

    def in_turn(self, filesystem: Filesystem, turn: int) -> "_State":
        state = copy.copy(self)
        vars(state).update(_fs=filesystem, _volume=filesystem.volume, _turn=turn)
        return state

    def serves(self, filesystem: Filesystem) -> bool:
        return self._fs is filesystem

    @handler
    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self.guard(parent_inode, name)
        await super().unlink(parent_inode, name, ctx)

    async def guard(self, parent: int, name: bytes) -> None:
        if parent < STRIDE:
            await companions.guard_name(self._shared.files, self._fs, parent, name)

    def is_listed(self, number: int) -> bool:
        return any(listing.number == number for listing in self._listings.values())

    async def still_has(self, way: Way) -> bool:
        named = self._fs.directories.named
        return [await self._fs.run(named, *step) for step in way] == [*way.values()]

    def _timeout(self, inode: int = ROOT) -> float:
        held = self._shared.held
        lasts = held and held.serial == self._turn and held.phase <= Phase.ENDING
        return KERNEL_CACHE if lasts else 0.0

    def _count(self, number: int, entry: EntryAttributes) -> None:
        super()._count(number, entry)
        special = stat.S_IFMT(entry.st_mode) in (stat.S_IFIFO, stat.S_IFCHR, stat.S_IFBLK)
        self.known[number] = _Known(entry.generation, self._turn, special)


def _reading(name: str) -> Callable[..., Coroutine[Any, Any, Any]]:
    async def serve(self: "SharedOperations", *arguments: object) -> object:
        with await self.shared.reading() as filesystem:
            return await getattr(self.on(filesystem), name)(*arguments)

    serve.__name__ = name
    return handler(serve)


def _changing(name: str, *inodes: int) -> Callable[..., Coroutine[Any, Any, Any]]:
    """`inodes` says which of its arguments are inode numbers. The last is the context."""

    async def serve(self: "SharedOperations", *arguments: Any) -> object:
        numbers = [arguments[place] for place in inodes]
        return await self.change(
            arguments[-1].pid, numbers, lambda state: getattr(state, name)(*arguments)
        )

    serve.__name__ = name
    return handler(serve)


class SharedOperations(pyfuse3.Operations):
    supports_dot_lookup = Operations.supports_dot_lookup
    enable_acl = Operations.enable_acl

    def __init__(
        self, shared: SharedVolume, reader: Filesystem, clock: Clock, cache: KernelCache
    ) -> None:
        super().__init__()
        self._cache = cache
        self.shared = shared
        self._reader = reader
        self._between = self._during = _State(shared, reader, clock)
        self._known = self._between.known
        self.files = self._between.files
        self._claims: dict[int, Claimed] = {}
        self._losses: dict[int, int] = {}
        """For each handle, how many turns had been lost when it was opened."""
        self._appending: set[int] = set()
        self._retries = Retries(shared)

    def on(self, filesystem: Filesystem) -> _State:
        if filesystem is self._reader:
            return self._between
        if not self._during.serves(filesystem):
            self._during = self._between.in_turn(filesystem, self.shared.serial)
        return self._during

    readlink = _reading("readlink")
    readdir = _reading("readdir")
    statfs = _reading("statfs")
    getxattr = _reading("getxattr")
    listxattr = _reading("listxattr")
    mkdir = _changing("mkdir", 0)
    symlink = _changing("symlink", 0)
    link = _changing("link", 0, 1)
    unlink = _changing("unlink", 0)
    rmdir = _changing("rmdir", 0)
    rename = _changing("rename", 0, 2)

    @handler
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        with self._retries.looking(ctx.pid), await self.shared.reading() as filesystem:
            entry = await self.on(filesystem).lookup(parent_inode, name, ctx)
        if filesystem is self._reader and ROOT < entry.st_ino < STRIDE and name not in _DOTS:
            self._retries.found(ctx.pid, parent_inode, name, entry.st_ino)
        return entry

    @handler
    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        thread = None if stat.S_ISSOCK(mode) else ctx.pid  # bind is not tried again
        return await self.change(
            thread, [parent_inode], lambda state: state.mknod(parent_inode, name, mode, rdev, ctx)
        )

    # Deciding afresh.

    async def change(
        self, thread: int | None, numbers: Sequence[int], work: Callable[[_State], Awaitable[T]]
    ) -> T:
        call = self._retries.arrive(thread)
        with await self.shared.changing(finishing=call.retried) as filesystem:
            self._retries.returned(thread)
            await self._require_current(filesystem, call, numbers)
            return await work(self.on(filesystem))

    async def _describe(
        self, number: int, thread: int, work: Callable[[_State], Awaitable[T]]
    ) -> T:
        """On an open file this may be a call such as fchmod, which is not tried again.

        So it is refused only if the thread has just come there by a path that is now another's.
        """
        if (known := self._known.get(number)) is None or known.special:
            return await self.change(None, [number], work)
        is_open = self._cache.is_open(number) or self._between.is_listed(number)
        if not is_open or self._retries.was_refused(thread):
            return await self.change(thread, [number], work)
        way = self._retries.take_way(thread)

        async def checked(state: _State) -> T:
            if [*way.values()][-1:] == [number] and not await state.still_has(way):
                raise self._retries.look_again(thread)
            return await work(state)

        return await self.change(None, [number], checked)

    async def _require_current(
        self, filesystem: Filesystem, call: Call, numbers: Sequence[int]
    ) -> bool:
        """Gives whether the kernel has seen these inodes as they are in this turn."""
        turn, current = self.shared.serial, True
        # Another thread may have reached the same inodes in this turn, by their new names.
        if call.can_retry and call.since != turn:
            raise self._retries.look_again(call.thread)
        for number in numbers:
            if (known := self._known.get(number)) is None or known.turn == turn:
                continue
            if call.can_retry:
                raise self._retries.look_again(call.thread)
            self._require_same(number, (await filesystem.stat(number)).generation)
            if call.since == turn:
                self._known[number] = known._replace(turn=turn)
            current &= call.since == turn
        return current

    def _require_same(self, number: int, generation: int) -> None:
        """The inode numbers of a commit that was given up are given out again."""
        if number != ROOT and (known := self._known.get(number)) and known.generation != generation:
            raise refusal(errno.ESTALE)

    async def _with_claim(
        self, thread: int | None, number: int, work: Callable[[_State, Claimed, bool], Awaitable[T]]
    ) -> T:
        """`work` gets a claim on the file, which is released if it fails."""
        files, call = self.shared.files, self._retries.arrive(thread)

        async def attempt(filesystem: Filesystem) -> T:
            stale = False
            if thread is not None and number not in files.claimed and number < STRIDE:
                stale = await self._cache.settle(number, await filesystem.stat(number))
                if stale and call.can_retry:
                    raise self._retries.look_again(thread)
            current = await self._require_current(filesystem, call, [number])
            if number < STRIDE:
                await companions.guard_file(files, filesystem, number)
            claimed = files.claim(number)
            try:
                return await work(self.on(filesystem), claimed, current and not stale)
            except BaseException:
                files.release(claimed)
                raise

        return await files.when_free(
            number, attempt, lambda: self._retries.returned(thread), finishing=call.retried
        )

    # Attributes.

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        held = self.shared.held
        inodes = (held.filesystem if held else self._reader).inodes
        for number, count in inode_list:
            inodes.unpin(number, count)
            if number != ROOT and number not in inodes.pins:
                self._known.pop(number, None)

    @handler
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        async def look() -> EntryAttributes:
            with await self.shared.reading() as filesystem:
                entry = await self.on(filesystem).getattr(inode, ctx)
            self._require_same(inode, entry.generation)
            self._require_whole(inode, entry.st_nlink, entry.st_size)
            return entry

        if claimed := self.shared.files.claimed.get(inode):
            with await self.shared.reading() as filesystem:
                if await self.shared.files.stands(filesystem, claimed):
                    return await self.on(filesystem).getattr(inode, ctx)
        return await self._cache.attributes(inode, look)

    async def stat_unclaimed(self, number: int) -> Inode | None:
        claimed = self.shared.files.claimed
        if number in claimed:
            return None
        with await self.shared.reading() as filesystem:
            inode = await filesystem.stat(number)
        return None if number in claimed else inode

    def _require_whole(self, number: int, links: int, size: int) -> None:
        """Another machine may have begun to empty a deleted file, which is not its end."""
        if not (links or size) and number not in self.shared.files.claimed:
            raise refusal(errno.ESTALE)

    @handler
    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        def work(state: _State) -> Awaitable[EntryAttributes]:
            return state.setattr(inode, attr, fields, fh, ctx)

        async def truncate(state: _State, claimed: Claimed, _: bool) -> EntryAttributes:
            entry = await work(state)
            self.shared.files.release(claimed)
            return entry

        if fh is not None and fh in self._claims:
            with await self.shared.changing(finishing=True) as filesystem:
                await self.shared.files.require(filesystem, self._claims[fh])
                return await work(self.on(filesystem))
        if fields.update_size:
            # Only O_TRUNC sets the mtime too, and an open for writing has vouched for its path.
            opened = fields.update_mtime and inode in self.shared.files.claimed
            opened = opened and not self._retries.has_looked(ctx.pid)
            return await self._with_claim(None if opened else ctx.pid, inode, truncate)
        return await self._describe(inode, ctx.pid, work)

    @handler
    async def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        await self._describe(inode, ctx.pid, lambda state: state.setxattr(inode, name, value, ctx))

    @handler
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._describe(inode, ctx.pid, lambda state: state.removexattr(inode, name, ctx))

    # Open files.

    @handler
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        async def work(state: _State) -> tuple[FileInfo, EntryAttributes]:
            await state.guard(parent_inode, name)
            try:
                info, entry = await state.create(parent_inode, name, mode, flags, ctx)
            except pyfuse3.FUSEError as error:
                if error.errno == errno.EEXIST and not flags & os.O_EXCL:
                    raise self._retries.look_again(ctx.pid) from None
                raise
            if flags & os.O_ACCMODE != os.O_RDONLY:
                claimed = self._claims[info.fh] = self.shared.files.claim(entry.st_ino)
                claimed.in_use = True
            self._losses[info.fh] = self.shared.losses
            self._cache.opened(entry.st_ino, entry)
            return info, entry

        return await self.change(ctx.pid, [parent_inode], work)

    @handler
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        misled = False

        async def open_on(state: _State) -> FileInfo:
            if inode >= STRIDE:
                return await state.open(inode, flags, ctx)
            entry = await state.getattr(inode, ctx)
            info = await state.open(inode, flags, ctx)
            self._cache.opened(inode, entry)
            return info

        async def for_writing(state: _State, claimed: Claimed, current: bool) -> FileInfo:
            nonlocal misled
            info = await open_on(state)
            self._claims[info.fh] = claimed
            lapsed = any(each.number == inode for each in self.shared.files.lapsed)
            # The kernel ignores the size that it is told while it writes, even in vain.
            misled = lapsed or not current
            if flags & os.O_APPEND and (
                misled or any(self._claims[each] is claimed for each in self._appending)
            ):
                # The kernel can't be made to look again, and its end of the file may be wrong.
                self._appending.add(info.fh)
                info.direct_io = True
            if lapsed:
                # The kernel writes the pages of all mappings through the handle that was mapped
                # last, so this one must not be mapped beside one whose claim has lapsed.
                info.direct_io = True
            return info

        if flags & os.O_ACCMODE == os.O_RDONLY or inode not in self._known:
            self._retries.returned(ctx.pid)
            self._retries.take_way(ctx.pid)  # what follows is on the descriptor
            with await self.shared.reading() as filesystem:
                info = await open_on(self.on(filesystem))
        else:
            info = await self._with_claim(ctx.pid, inode, for_writing)
        self._losses[info.fh] = self.shared.losses
        if (claimed := self._claims.get(info.fh)) and not claimed.in_use:
            try:
                async with claimed.opening:
                    if misled and not claimed.in_use:
                        await self._show_end(self.files[info.fh])
                    claimed.in_use = True
            except Exception:
                await self.release(info.fh)
                raise
        return info

    async def _show_end(self, file: OpenFile) -> None:
        """Else any handle of this claimed file could append where it used to end.

        Only before the first write, since it overwrites a byte in the kernel's cache.
        """
        with await self.shared.reading() as filesystem:
            size = (await filesystem.stat(file.number)).size
            last = bytes(await filesystem.read(file, size - 1, 1)) if size else b""
        if last:
            await self._cache.lengthen(file.number, size, last)

    @handler
    async def read(self, fh: int, off: int, size: int) -> Bytes:  # type: ignore[override]
        with await self.shared.reading() as filesystem:
            if claimed := self._claims.get(fh):
                await self.shared.files.require(filesystem, claimed)
            data: Bytes = await self.on(filesystem).read(fh, off, size)
            if len(data) < size and (file := self.files.get(fh)):
                inode = await filesystem.stat(file.number)
                self._require_whole(file.number, inode.links, inode.size)
            return data

    @handler
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        with await self.shared.changing(finishing=True) as filesystem:
            await self.shared.files.require(filesystem, claimed := self._claims[fh])
            if fh in self._appending:
                # The kernel's end is never too early, so a write before it is no append.
                off = min(off, (await filesystem.stat(claimed.number)).size)
            return await filesystem.write(claimed.number, off, buf)

    @handler
    async def release(self, fh: int) -> None:
        del self._losses[fh]
        self._appending.discard(fh)
        claimed = self._claims.pop(fh, None)
        usage, file = self.shared.changing_now(finishing=True), self.files.get(fh)
        if file:
            self._cache.closed(file.number)
        try:
            if usage and file and claimed:
                with usage as filesystem:
                    await self.on(filesystem).release(fh)
            else:
                await self._between.release(fh)
        finally:
            if claimed:
                self.shared.files.release(claimed)

    @handler
    async def fsync(self, fh: int, datasync: bool) -> None:
        claimed = self._claims.get(fh)
        if claimed and (usage := self.shared.changing_now(finishing=True)):
            with usage as filesystem:
                await filesystem.dedup.finish(claimed.number, syncing=True)
        await self.shared.fsync(self._losses[fh])
        if claimed and claimed.lapsed:
            raise refusal(errno.EIO)

    @handler
    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        await self.shared.fsync(self._losses[fh])

    async def opendir(self, inode: int, ctx: RequestContext) -> pyfuse3.FileHandleT:
        self._retries.take_way(ctx.pid)  # what follows is on the descriptor
        handle = await self._between.opendir(inode, ctx)
        self._losses[handle] = self.shared.losses
        return handle

    @handler
    async def releasedir(self, fh: int) -> None:
        del self._losses[fh]
        await self._between.releasedir(fh)
