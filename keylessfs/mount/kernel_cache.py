"""Have the kernel forget what has changed behind its back."""

from collections.abc import Callable
from contextlib import suppress

import pyfuse3
import trio

from keylessfs.errors import Error
from keylessfs.mount.operations import Operations
from keylessfs.volume.settings import Observer
from keylessfs.volume.volume import Volume


class KernelCache(Observer):
    def __init__(self) -> None:
        self.mounted = False
        self._changed = trio.Event()

    def moved_on(self) -> None:
        self._changed.set()

    def new_name(self, folder: int, name: bytes) -> None:
        if self.mounted:
            pyfuse3.invalidate_entry_async(
                pyfuse3.InodeT(folder), pyfuse3.FileNameT(name), ignore_enoent=True
            )

    async def follow(self, volume: Volume, operations: Operations) -> None:
        """While files are open, look for new commits, and drop what is kept of those files."""
        while True:
            with trio.move_on_after(max(volume.fresh_for, volume.settings.poll_interval / 10)):
                await self._changed.wait()
            if operations.files and not self._changed.is_set():
                with suppress(Error):  # a deleted snapshot: its readers are told by their own reads
                    await volume.follow()
            if self._changed.is_set():
                await self._drop({file.number for file in operations.files.values()})

    async def drop_on_moves(self, open_files: Callable[[], set[int]]) -> None:
        """As `follow`, for a mount that looks for new commits only when it is asked something."""
        while True:
            await self._changed.wait()
            await self._drop(open_files())

    async def _drop(self, numbers: set[int]) -> None:
        self._changed = trio.Event()
        # In a thread, because the kernel may first want answers from us.
        await trio.to_thread.run_sync(_invalidate, numbers, abandon_on_cancel=True)


def _invalidate(numbers: set[int]) -> None:
    for number in numbers:
        with suppress(OSError):  # the kernel has forgotten it already
            pyfuse3.invalidate_inode(pyfuse3.InodeT(number))
