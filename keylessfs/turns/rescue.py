"""Copy to `/lost+found` what was accepted in a turn that another writer took over."""

import logging
import os
import stat
from contextlib import suppress
from datetime import UTC, datetime

from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.records import ROOT, Inode
from keylessfs.progress import silent
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.upkeep.fsck import lost_found
from keylessfs.upkeep.fsck.fork_changes import Changes
from keylessfs.upkeep.fsck.fork_rescue import Copies

log = logging.getLogger(__name__)


class _TurnCopies(Copies):
    """A program that has moved or linked a file may now wake, and delete the old name."""

    linked = 0

    async def _keep_moved(self, source: Filesystem, top: list[bytes], changes: Changes) -> None:
        for number, inode in changes.inodes.items():
            for way in changes.paths(number):
                try:
                    if await self._has_moved(number, inode, way):
                        folder = await self._folder(source, top, way[:-1], changes.folders)
                        await self._link_tree(number, folder, way[-1][1])
                except (Unreadable, Damaged) as error:
                    log.warning("a file that the lost turn moved can't be read: %s", error)

    async def _has_moved(self, number: int, inode: Inode, way: list[tuple[int, bytes]]) -> bool:
        """Whether the volume has this very file, and not under that name."""
        head, parent = self._head, way[-2][0] if len(way) > 1 else ROOT
        try:
            there = await head.stat(number)
        except OSError:
            return False
        if there.generation != inode.generation or not there.links:
            return False
        with suppress(OSError):  # it has no such directory
            return await head.run(head.directories.named, parent, way[-1][1]) != number
        return True

    async def _link_tree(self, number: int, folder: int, name: bytes) -> None:
        """A name that is taken has a copy, or an earlier run's link."""
        head, (rescued, _) = self._head, await lost_found.open_folder(self._head)
        folders: list[tuple[int, int]] = []

        async def keep(number: int, folder: int, name: bytes) -> None:
            if stat.S_ISDIR((inode := await head.stat(number)).mode):
                if number != rescued:
                    inner, _ = await lost_found.folder_in(head, folder, name, inode)
                    folders.append((number, inner))
            elif await head.lookup(folder, name) is None:
                await head.link(number, folder, name)
                head.volume.settings.observer.new_name(folder, name)
                self.linked += 1

        await keep(number, folder, name)
        while folders:
            directory, inner = folders.pop()
            async for each, child in head.entries(directory):
                await keep(child, inner, each)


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
            copies = _TurnCopies(head, name, since, silent)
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
    if copies and (copies.copied or copies.linked):
        log.warning(
            "the files that were changed in the lost turn are in %s: %d, of which %d incomplete",
            *(os.fsdecode(copies.place), copies.copied + copies.linked, copies.incomplete),
        )
    elif copies:
        log.warning(
            "the lost turn had no file that the volume lacks. Its other changes, such as deletions "
            "and new modes, are undone."
        )
    return True
