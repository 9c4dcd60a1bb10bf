"""Have the kernel forget what has changed behind its back.

Before a read it asks for the file's attributes, and drops its pages if the size or mtime is new.
Other changes, and mapped pages, need an invalidation. But that also has the kernel ignore the
attributes that are on their way, and so end the file where it used to end.
"""

import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, InodeT

from keylessfs.errors import Error
from keylessfs.fs.records import Inode
from keylessfs.volume.settings import Observer
from keylessfs.volume.volume import Volume

_TO_ARRIVE = 0.05
_LONGEST_DROP = 30.0

Stat = Callable[[int], Awaitable[Inode | None]]
"""Gives None for a file that only this mount can change now."""


@dataclass(slots=True)
class _File:
    """An open file, as the kernel was last told of it."""

    size: int
    mtime: int
    ctime: int
    told: int
    """How many moves there had been by then."""
    dropped: int
    """And how many when its pages were last dropped."""
    settled: int
    """And how many when it was last made ready for a writer."""
    handles: int = 0
    changed_at: float = -math.inf
    lock: trio.Lock = field(default_factory=trio.Lock)


class KernelCache(Observer):
    def __init__(self) -> None:
        self.mounted = False
        self._changed = trio.Event()
        self._moves = 0
        self._files: dict[int, _File] = {}

    def moved_on(self) -> None:
        self._moves += 1
        self._changed.set()

    def new_name(self, folder: int, name: bytes) -> None:
        if self.mounted:
            pyfuse3.invalidate_entry_async(
                InodeT(folder), pyfuse3.FileNameT(name), ignore_enoent=True
            )

    def opened(self, number: int, entry: EntryAttributes) -> None:
        moves = self._moves
        new = _File(entry.st_size, entry.st_mtime_ns, entry.st_ctime_ns, moves, moves, moves)
        self._files.setdefault(number, new).handles += 1

    def is_open(self, number: int) -> bool:
        return number in self._files

    def closed(self, number: int) -> None:
        self._files[number].handles -= 1
        if not self._files[number].handles:
            del self._files[number]

    async def attributes(
        self, number: int, look: Callable[[], Awaitable[EntryAttributes]]
    ) -> EntryAttributes:
        """What `look` gives. Once the kernel has that, it serves no older page."""
        if (file := self._files.get(number)) is None:
            return await look()
        try:
            file.lock.acquire_nowait()  # this is on the way of every read
        except trio.WouldBlock:
            await file.lock.acquire()
        try:
            entry = await look()
            moves = self._moves
            if (file.size, file.mtime) != (entry.st_size, entry.st_mtime_ns):
                file.changed_at = trio.current_time()
            elif max(file.told, file.dropped) < moves or file.ctime != entry.st_ctime_ns:
                await self._drop_pages(number, file)
            file.size, file.mtime, file.ctime = entry.st_size, entry.st_mtime_ns, entry.st_ctime_ns
            file.told = moves
            return entry
        finally:
            file.lock.release()

    async def settle(self, number: int, inode: Inode) -> bool:
        """In a turn, get every invalidation of a file over with.

        Gives whether there was one to fear, so that the kernel may have ignored the file's size.
        """
        if (file := self._files.get(number)) is None or file.settled == self._moves:
            return False
        async with file.lock:
            await self._drop_pages(number, file)
            file.size, file.mtime, file.ctime = inode.size, inode.mtime, inode.ctime
            file.settled = file.dropped
        return True

    async def lengthen(self, number: int, size: int, last: bytes) -> None:
        """Have the kernel end a file no earlier than that, by giving it the last bytes.

        It may first want answers from us, so the caller must not be holding up a turn.
        """
        await trio.to_thread.run_sync(
            pyfuse3.notify_store, InodeT(number), size - len(last), last, abandon_on_cancel=True
        )

    async def follow(self, volume: Volume) -> None:
        """While files are open, look for new commits, and drop what is kept of those files."""
        while True:
            with trio.move_on_after(max(volume.fresh_for, volume.settings.poll_interval / 10)):
                await self._changed.wait()
            if self._files and not self._changed.is_set():
                with suppress(Error):  # a deleted snapshot: its readers are told by their own reads
                    await volume.follow()
            if self._changed.is_set():
                await self._drop_all(None)

    async def drop_on_moves(self, stat: Stat) -> None:
        """As `follow`, for a mount that looks for new commits only when it is asked something.

        The size that the kernel has may then be of any age. So a file with a new one is left to it.
        """
        while True:
            await self._changed.wait()
            await self._drop_all(stat)

    async def _drop_all(self, stat: Stat | None) -> None:
        self._changed = trio.Event()
        for number, file in list(self._files.items()):
            await trio.sleep_until(file.changed_at + _TO_ARRIVE)
            async with file.lock:
                if trio.current_time() < file.changed_at + _TO_ARRIVE:
                    self._changed.set()  # in the next round
                elif file.handles and file.dropped < self._moves:
                    await self._drop_unasked(number, file, stat)

    async def _drop_unasked(self, number: int, file: _File, stat: Stat | None) -> None:
        with suppress(OSError, Error):  # its readers are told by their own reads
            if stat and not ((inode := await stat(number)) and inode.size == file.size):
                return
        await self._drop_pages(number, file)

    async def _drop_pages(self, number: int, file: _File) -> None:
        file.dropped = self._moves
        # In a thread, because the kernel may first want answers from us.
        with trio.move_on_after(_LONGEST_DROP), suppress(OSError):  # it has forgotten the file
            await trio.to_thread.run_sync(
                pyfuse3.invalidate_inode, InodeT(number), abandon_on_cancel=True
            )
