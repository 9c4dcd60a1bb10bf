"""A directory of a volume that others write to as well. It may exist only in the batch so far."""

import errno
import stat
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing, suppress
from copy import copy
from typing import Self, TypeVar

import trio

from keylessfs.backends import Bytes
from keylessfs.files import comparison
from keylessfs.files.folder import Entry, Piece, Stamp
from keylessfs.files.parallel.batch import Batch
from keylessfs.files.parallel.staging import Staged
from keylessfs.files.stored import StoredDraft, StoredFolder
from keylessfs.fs.records import refusal

T = TypeVar("T")

_TO_FINISH = 0.3
"""How long the end of a turn waits for a file that was begun in it."""


class BatchedFolder:
    def __init__(
        self,
        batch: Batch,
        stored: StoredFolder | None,
        above: "BatchedFolder | None" = None,
        name: bytes = b"",
    ) -> None:
        self._batch = batch
        self._stored = stored
        self._key: object = stored.number if stored else object()
        self._above, self._name = above, name
        self._confirmed = 0
        """The last turn in which its path was seen to lead here."""

    def close(self) -> None:
        """Nothing is held."""

    @property
    def stored(self) -> StoredFolder:
        """In a turn, when every earlier step has been taken."""
        assert self._stored
        return self._stored

    async def confirmed(self) -> StoredFolder:
        """As `stored`, for a change. Another writer may have moved it away, to keep it safe."""
        turn, folder = self._batch.opened.turn, self
        way: list[BatchedFolder] = []
        while folder._confirmed != turn and (above := folder._above):
            entry = await above.stored.entry(folder._name)
            if entry is None or entry.identity[1] != folder.stored.number:
                raise OSError(errno.ESTALE, "another writer has moved or deleted its directory")
            way.append(folder)
            folder = above
        for folder in way:
            folder._confirmed = turn  # noqa: SLF001
        return self.stored

    def _plan_for(self, name: bytes) -> object:
        return None if self._batch.in_turn else self._batch.planned.get((self._key, name))

    async def _read(self, name: bytes | None = None) -> StoredFolder:
        """With a name, only the steps for that name are taken first."""
        if self._stored is None or name is None or self._plan_for(name):
            await self._batch.flush()
        await self._batch.look()
        return self.stored

    async def _change(self, work: Callable[[StoredFolder], Awaitable[T]]) -> T:
        return await self._batch.apply(lambda: self._do(work))

    async def _do(self, work: Callable[[StoredFolder], Awaitable[T]]) -> T:
        return await work(await self.confirmed())

    async def plan(
        self,
        name: bytes,
        work: Callable[[StoredFolder], Awaitable[bool]],
        *,
        finishing: bool = False,
    ) -> bool:
        """As `_change`, but it may be left for the batch's turn."""
        if await self._batch.is_direct():
            return await self._batch.apply(lambda: self._do(work), finishing=finishing)
        await self._batch.defer(name, lambda: self._do(work), self._key, True)
        return True

    # What a copy into it does again and again, and so without a turn.

    async def entry(self, name: bytes) -> Entry | None:
        plan = self._plan_for(name)
        if isinstance(plan, BatchedFolder):
            return Entry(stat.S_IFDIR | 0o700, 0, 0, 0, 0)
        if self._stored is None and not plan and name != b".":
            return None
        return await (await self._read(None if name == b"." else name)).entry(name)

    async def enter(self, name: bytes) -> Self:
        if isinstance(plan := self._plan_for(name), type(self)):
            return plan
        if self._stored is None and not plan:
            raise refusal(errno.ENOENT)
        return type(self)(self._batch, await (await self._read(name)).enter(name), self, name)

    async def make_folder(self, name: bytes, mode: int) -> None:
        """Outside a turn, one that another writer makes at the same time will do as well."""
        if await self._batch.is_direct():
            await self._change(lambda x: x.make_folder(name, mode))
            return
        made = type(self)(self._batch, None, self, name)

        async def make() -> None:
            stored = await self.confirmed()
            with suppress(FileExistsError):
                await stored.make_folder(name, mode)
            made.exists_as(await stored.enter(name))

        await self._batch.defer(name, make, self._key, made)

    def exists_as(self, stored: StoredFolder) -> None:
        self._stored = stored

    async def finish(self, entry: Entry) -> bool:
        return await self.plan(b".", lambda x: x.finish(entry))

    async def make_special(self, name: bytes, entry: Entry) -> bool:
        return await self.plan(name, lambda x: x.make_special(name, entry))

    async def draft(self, name: bytes) -> "_Draft":
        draft = _Draft(self._batch, self, name)
        if await self._batch.is_direct():
            await self._batch.apply(draft.begin)
        return draft

    async def reopen(self, name: bytes) -> "_Draft | None":
        stored = await self._change(lambda x: x.reopen(name))
        return _Draft(self._batch, self, name, stored) if stored else None

    async def stamps(self, names: list[bytes]) -> list[Stamp | None]:
        if self._stored is None or any(map(self._plan_for, names)):
            return [None] * len(names)
        await self._batch.look()
        return await self._stored.stamps(names)

    async def describe(self, name: bytes, entry: Entry) -> bool:
        async def describe(stored: StoredFolder) -> bool:
            there = await stored.entry(name)
            if there and not (entry.is_folder or comparison.same_contents(entry, there)):
                return True  # with this mtime, another writer's file would pass for the source
            return await stored.describe(name, entry)

        return await self.plan(name, describe)

    # The rest.

    async def link(self, name: bytes, origin: Self, old: bytes) -> None:
        async with self._batch.turn():
            await (await self.confirmed()).link(name, await origin.confirmed(), old)

    async def remove(self, name: bytes, *, folder: bool) -> None:
        await self._change(lambda x: x.remove(name, folder=folder))

    async def rename(self, name: bytes, to: Self, new: bytes) -> None:
        async with self._batch.turn():
            await (await self.confirmed()).rename(name, await to.confirmed(), new)

    async def touch(self, name: bytes) -> None:
        await self._change(lambda x: x.touch(name))

    async def reset(self, entry: Entry) -> None:
        await self._change(lambda x: x.reset(entry))

    async def names(self) -> AsyncGenerator[bytes, None]:
        # One that lists goes by the listing, which other writers may have overtaken.
        lister = StoredFolder(self._batch.opened, (await self._read()).number)
        async with aclosing(lister.names()) as names:
            async for name in names:
                yield name

    async def pieces(self, name: bytes, *, rescue: bool = False) -> AsyncGenerator[Piece, None]:
        async with aclosing((await self._read(name)).pieces(name, rescue=rescue)) as pieces:
            async for piece in pieces:
                yield piece

    async def xattrs(self, name: bytes) -> dict[bytes, bytes]:
        return await (await self._read(name)).xattrs(name)

    async def count(self) -> int:
        return await (await self._read()).count()

    async def unlock(self) -> None:
        """Only a mount checks permissions."""

    async def is_mount_point(self, name: bytes) -> bool:
        return False


class _Draft:
    """Its data must come in the order of its offsets."""

    def __init__(
        self, batch: Batch, folder: BatchedFolder, name: bytes, stored: StoredDraft | None = None
    ) -> None:
        self._batch, self._folder, self._name = batch, folder, name
        self._stored = stored
        self._staged: Staged | None = None
        self._discarded = False

    async def begin(self) -> StoredDraft:
        """In a turn."""
        if self._stored is None:
            self._stored = await (await self._folder.confirmed()).draft(self._name)
            if held := self._batch.turns.held:
                held.holds[self] = trio.current_time() + _TO_FINISH
        return self._stored

    def _end(self) -> None:
        if held := self._batch.turns.held:
            held.holds.pop(self, None)

    async def write(self, offset: int, data: Bytes) -> None:
        async def directly() -> None:
            await (await self.begin()).write(offset, data)

        async def enter(staged: Staged) -> None:
            if not self._discarded:
                await (await self.begin()).extend(staged.enter)

        if await self._batch.is_direct():
            await self._batch.apply(directly, finishing=True)
        else:
            self._staged = await self._batch.stage(self._staged, offset, data, self._name, enter)

    async def finish(self, name: bytes, entry: Entry, *, replace: bool = True) -> bool:
        entry = copy(entry)

        async def finish(_: StoredFolder) -> bool:
            if self._discarded:  # after this step was planned, and so its data has been left out
                return True
            try:
                return await (await self.begin()).finish(name, entry, replace=replace)
            finally:
                self._end()

        await self._batch.complete(self._staged)
        if not replace:
            async with self._batch.turn():
                return await finish(await self._folder.confirmed())
        return await self._folder.plan(name, finish, finishing=True)

    async def set_xattr(self, key: bytes, value: bytes | None) -> None:
        async def step() -> None:
            if not self._discarded:
                await (await self.begin()).set_xattr(key, value)

        if await self._batch.is_direct():
            await self._batch.apply(step, finishing=True)
        else:
            await self._batch.defer(self._name, step)

    async def truncate(self, size: int) -> None:
        async with self._batch.turn():
            await (await self.begin()).truncate(size)

    def close(self) -> None:
        self._end()
        if self._stored:
            self._stored.close()

    async def discard(self) -> None:
        self._discarded = True
        if self._staged:
            self._staged.forget()
        try:
            if self._stored:
                await self._batch.apply(self._stored.discard, finishing=True)
        finally:
            self._end()
