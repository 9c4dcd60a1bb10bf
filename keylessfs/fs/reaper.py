"""Remove, in steps, what deleted and shortened files leave in the tree."""

import logging
import math

import trio

from keylessfs.errors import Error
from keylessfs.fs.extents import BATCH, Extents
from keylessfs.fs.inodes import Inodes
from keylessfs.fs.records import INODE, UNFINISHED, XATTR, key, parse_inode, span
from keylessfs.store.errors import Damaged, Unreadable

log = logging.getLogger(__name__)

_GATHER = 0.1  # seconds in which deletions gather, so that they share one wake-up


class Reaper:
    def __init__(self, inodes: Inodes, extents: Extents) -> None:
        self._inodes = inodes
        self._extents = extents
        self._volume = inodes.volume
        self._stuck: dict[int, Error] = {}

    def _step(self, number: int) -> bool:
        """Whether nothing more can be done for the inode now."""
        files, inodes = self._volume.files, self._inodes
        value = files.get(key(number, INODE))
        if value is None:
            return True
        inode = parse_inode(value)
        if inode.links or number in inodes.pins or self._volume.claims.on(number):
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
        self._volume.usage.inodes -= 1
        return True

    async def _finish(self, numbers: list[int]) -> None:
        for count, number in enumerate(numbers, 1):
            try:
                while not await self._volume.run(self._step, number):
                    await trio.lowlevel.checkpoint()
            except (Unreadable, Damaged) as error:
                # One damaged file must not keep the space of all that are deleted after it.
                self._stuck[number] = error
            else:
                self._stuck.pop(number, None)
            self._inodes.doomed.pop(number, None)
            if count % 64 == 0:
                await trio.lowlevel.checkpoint()

    async def drain(self) -> None:
        """Finish all that the tree lists as unfinished, whoever left it."""
        self._stuck.clear()
        async for entries in self._volume.files.items(*span(0, UNFINISHED)):
            await self._finish([int.from_bytes(stored[9:]) for stored, _ in entries])
        for error in self._stuck.values():
            raise error

    async def run(self) -> None:
        delay, retry_at = 1.0, -math.inf
        while True:
            self._inodes.doom = trio.Event()
            try:
                if trio.current_time() >= retry_at:
                    retry_at = math.inf
                    await self.drain()
                    delay = 1.0
                await self._finish(list(self._inodes.doomed))
                failure = next(iter(self._stuck.values()), None)
            except Error as error:
                failure = error
            if failure and retry_at == math.inf:
                log.warning("the space of deleted files is not free yet: %s", failure)
                delay, retry_at = min(2 * delay, 600), trio.current_time() + delay
            with trio.move_on_at(retry_at):
                await self._inodes.doom.wait()
            await trio.sleep(_GATHER)
