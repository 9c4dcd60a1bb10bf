"""`/.snapshots`: every snapshot as a directory, with inode numbers that no other file has."""

import errno
import os
import stat

import msgspec

from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.records import ROOT, Inode, refusal
from keylessfs.volume import catalog
from keylessfs.volume.errors import NoSnapshot
from keylessfs.volume.past import Past
from keylessfs.volume.records import Snapshot

NAME = b".snapshots"
STRIDE = 1 << 40
"""Each snapshot's inodes are shifted by a multiple of this, and the present's lie below it."""
FOLDER = STRIDE
"""The number of `/.snapshots` itself."""
_MOST_OPEN = 64


class SnapshotFolder:
    def __init__(self, present: Filesystem) -> None:
        self._present = present
        self._volume = present.volume
        self._shifts: dict[tuple[str, int], int] = {}
        """By name and time. A shift is never given out twice, since the kernel may remember it."""
        self._names: dict[int, tuple[str, int]] = {}
        self._open: dict[int, Filesystem] = {}
        self._last = FOLDER

    async def stat(self) -> Inode:
        root = await self._present.stat(ROOT)
        # One link tells `find` that the count of subdirectories is unknown.
        return msgspec.structs.replace(root, mode=stat.S_IFDIR | 0o555, links=1, parent=ROOT)

    def _shift_of(self, name: str, snapshot: Snapshot) -> int:
        if (known := (name, snapshot.time)) not in self._shifts:
            self._last += STRIDE
            self._shifts[known], self._names[self._last] = self._last, known
        return self._shifts[known]

    async def entries(self) -> list[tuple[bytes, int]]:
        """(name, inode number) of each."""
        await self._volume.follow()
        earlier = set(self._names)
        found = {
            os.fsencode(name): self._shift_of(name, snapshot)
            async for name, snapshot in catalog.snapshots(self._volume.catalog())
        }
        for shift in earlier.difference(found.values()).intersection(self._names):
            del self._shifts[self._names.pop(shift)]
        return [(name, x + ROOT) for name, x in found.items() if name not in (b".", b"..")]

    async def lookup(self, name: bytes) -> tuple[int, Inode] | None:
        if name in (b".", b".."):
            here = name == b"."
            return (FOLDER, await self.stat()) if here else (ROOT, await self._present.stat(ROOT))
        try:
            snapshot = await self._volume.snapshot(os.fsdecode(name))
        except NoSnapshot:
            return None
        shift = self._shift_of(os.fsdecode(name), snapshot)
        return shift + ROOT, await (await self.filesystem(shift)).stat(ROOT)

    async def filesystem(self, shift: int) -> Filesystem:
        if shift not in self._open:
            if shift not in self._names:
                raise refusal(errno.ESTALE)
            name, time = self._names[shift]
            try:
                snapshot = await self._volume.snapshot(name)
            except NoSnapshot:
                raise refusal(errno.ESTALE) from None
            if snapshot.time != time:
                raise refusal(errno.ESTALE)
            if len(self._open) >= _MOST_OPEN:
                del self._open[next(iter(self._open))]
            self._open[shift] = Filesystem(Past(self._volume, name, snapshot))
        return self._open[shift]
