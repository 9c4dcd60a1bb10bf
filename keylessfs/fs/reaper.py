"""Remove, in steps, what deleted and shortened files leave in the tree."""

import logging

import trio

from keylessfs.errors import Error
from keylessfs.fs.extents import BATCH, Extents
from keylessfs.fs.inodes import Inodes
from keylessfs.fs.records import INODE, UNFINISHED, XATTR, key, parse_inode, span

log = logging.getLogger(__name__)

_GATHER = 0.1  # seconds in which deletions gather, so that they share one wake-up


class Reaper:
    def __init__(self, inodes: Inodes, extents: Extents) -> None:
        self._inodes = inodes
        self._extents = extents
        self._volume = inodes.volume

    def _step(self, number: int) -> bool:
        """Whether nothing more can be done for the inode now."""
        files, inodes = self._volume.files, self._inodes
        value = files.get(key(number, INODE))
        if value is None:
            return True
        inode = parse_inode(value)
        if inode.links or number in inodes.pins:
            if inode.trimming:
                self._extents.trim(number)
            if not inode.links:
                inodes.orphans.add(number)
            return not inode.trimming
        self._volume.admit(frees=True)
        xattrs = files.scan(*span(number, XATTR), 64 * BATCH) if inode.xattrs else []
        if inode.allocated:
            self._extents.resize(number, inode, 0)
        if inode.trimming and inode.allocated:
            inodes.save(number, inode)
            return False
        for stored, _ in xattrs:
            files.put(stored, None)
        files.put(key(number, INODE), None)
        inodes.mark_unfinished(number, False)
        self._volume.view.usage.inodes -= 1
        return True

    async def _finish(self, numbers: list[int]) -> None:
        for count, number in enumerate(numbers, 1):
            while not await self._volume.run(self._step, number):
                await trio.lowlevel.checkpoint()
            self._inodes.doomed.pop(number, None)
            if count % 64 == 0:
                await trio.lowlevel.checkpoint()

    async def drain(self) -> None:
        """Finish all that the tree lists as unfinished, whoever left it."""
        async for entries in self._volume.files.items(*span(0, UNFINISHED)):
            await self._finish([int.from_bytes(stored[9:]) for stored, _ in entries])

    async def run(self) -> None:
        delay, thorough = _GATHER, True
        while True:
            self._inodes.doom = trio.Event()
            try:
                await (self.drain() if thorough else self._finish(list(self._inodes.doomed)))
            except Error as error:
                log.warning("the space of deleted files is not free yet: %s", error)
                delay = min(max(2 * delay, 1), 600)
            else:
                delay, thorough = _GATHER, False
                if not self._inodes.doomed:
                    await self._inodes.doom.wait()
            await trio.sleep(delay)
