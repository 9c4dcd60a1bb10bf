"""Copy to `/lost+found` what was accepted in a turn that another writer took over."""

import logging
import os
import stat
from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import UTC, datetime

from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.records import ROOT, Inode
from keylessfs.progress import silent
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.upkeep.fsck import lost_found
from keylessfs.upkeep.fsck.fork_changes import Changes
from keylessfs.upkeep.fsck.fork_rescue import Copies
from keylessfs.volume.records import Epoch

log = logging.getLogger(__name__)

_MOST_MOVED = 256 << 20
"""Bytes of files that were only moved. The rest get hard links, since others wait for the turn."""
_Step = tuple[int, int, bytes]
"""An inode of the lost turn, and the directory and name that it is to get."""


class _TurnCopies(Copies):
    """A program that has moved or linked a file may now wake, and destroy it under its old name."""

    def __init__(self, head: Filesystem, name: bytes, since: Epoch) -> None:
        super().__init__(head, name, since, silent)
        self._allowance = _MOST_MOVED

    async def _keep_moved(
        self, source: Filesystem, top: list[bytes], changes: Changes, copied: set[int]
    ) -> None:
        remains = Filesystem(source.volume.bridged())
        for number, inode in changes.inodes.items():
            for way in changes.paths(number):
                if number in copied or not await self._has_moved(number, inode, way):
                    continue
                folder = await self._folder(source, top, way[:-1], changes.folders)
                levels = [_just((number, folder, way[-1][1]))]
                while levels:
                    try:
                        if (step := await anext(levels[-1], None)) is None:
                            levels.pop()
                        elif step[0] not in copied and (inner := await self._keep(remains, *step)):
                            levels.append(self._contents(remains, step[0], inner))
                    except (Unreadable, Damaged, FileNotFoundError) as error:
                        log.warning("something that the lost turn moved can't be read: %s", error)
                        self._missed(new=False)

    async def _twin(self, number: int, inode: Inode) -> bool:
        """Whether the volume has this very file."""
        with suppress(OSError, Unreadable, Damaged):  # then it is copied
            there = await self._head.stat(number)
            return there.generation == inode.generation and there.links > 0
        return False

    async def _has_moved(self, number: int, inode: Inode, way: list[tuple[int, bytes]]) -> bool:
        head, parent = self._head, way[-2][0] if len(way) > 1 else ROOT
        if not await self._twin(number, inode):
            return stat.S_ISDIR(inode.mode)  # older files may lie in it
        with suppress(OSError, Unreadable, Damaged):  # it has no such directory
            return await head.run(head.directories.named, parent, way[-1][1]) != number
        return True

    async def _contents(self, source: Filesystem, number: int, folder: int) -> AsyncIterator[_Step]:
        async for name, child in source.entries(number):
            yield child, folder, name

    async def _keep(self, source: Filesystem, number: int, folder: int, name: bytes) -> int | None:
        """For a directory, gives the one that is to have its contents."""
        head, inode = self._head, await source.stat(number)
        if stat.S_ISDIR(inode.mode):
            return (await lost_found.folder_in(head, folder, name, inode))[0]
        if inode.size <= self._allowance or not await self._twin(number, inode):
            self._allowance = max(0, self._allowance - inode.size)
            await self._file(source, number, inode, folder, name, None)
        elif await head.run(head.directories.named, folder, name) != number:
            await self._file(head, number, inode, folder, name, number)
        return None


async def _just(step: _Step) -> AsyncIterator[_Step]:
    yield step


async def rescue(lost: Filesystem, head: Filesystem) -> bool:
    """Ends with a commit. Run again, it goes on where it stopped.

    Gives False if a part could not be read that a backend which was away may hold.
    """
    maintenance, epoch = head.volume.maintenance, lost.volume.epoch
    async with maintenance.exclusive():
        copies, heard_all = None, head.volume.roster.roll_call()
        if (unsaved := lost.volume.unsaved_since) is not None:
            when = datetime.fromtimestamp(unsaved // 10**9, UTC)
            name = f"turn-{when:%Y-%m-%dT%H%M%SZ}-{epoch & 0xFFFFFF:06x}".encode()
            since = await lost.volume.open_for_rescue(head.volume)
            copies = _TurnCopies(head, name, since)
            await copies.tree(lost, [name], [head])
        await head.sync()
        if copies and copies.waiting and not heard_all():
            return False
        for fork in await head.volume.forks():
            if fork.tip.epoch != epoch:
                continue
            if await head.volume.builds_on(lost.volume.chain[-1]):
                # A commit that came too late has nothing that the memory lacked.
                await maintenance.absorb(fork)
            else:
                log.error(
                    "the next writer did not see what this machine had stored, so that is kept as "
                    "a fork. Run `keylessfs fsck --repair` to copy it to /lost+found."
                )
    if copies and copies.copied:
        log.warning(
            "the files that were changed in the lost turn are in %s: %d, of which %d incomplete",
            *(os.fsdecode(copies.place), copies.copied, copies.incomplete),
        )
    elif copies:
        log.warning(
            "the lost turn had no file that the volume lacks. Its other changes, such as deletions "
            "and new modes, are undone."
        )
    return True
