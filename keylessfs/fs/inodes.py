"""Load and save inodes, and know which of them a program may still reach."""

import errno

import trio

from keylessfs.fs.pins import Pins
from keylessfs.fs.records import INODE, NUMBERED, UNFINISHED, Inode, key, parse_inode, refusal
from keylessfs.store.records import encode
from keylessfs.volume.volume import Volume


class Inodes:
    def __init__(self, volume: Volume) -> None:
        self.volume = volume
        self.now = volume.settings.clock or volume.settings.host.now
        self.pins = Pins()
        self.orphans: set[int] = set()
        """Pinned inodes that have lost their last name."""
        self.doomed: dict[int, None] = {}
        """Inodes whose extents, or whole selves, wait to be removed."""
        self.doom = trio.Event()

    def get(self, number: int) -> Inode:
        """A copy, which changes nothing until it is saved."""
        value = self.volume.files.get(key(number, INODE))
        if value is None:
            raise refusal(errno.ESTALE)
        inode = parse_inode(value)
        # The writer empties a deleted file over several commits, and knows of no reader's handles.
        # Its size is 0 from the first of them, which would pass for the end of the file.
        emptied = not (inode.links or inode.size or self.volume.writable)
        if emptied and not self.volume.claims.on(number):
            raise refusal(errno.ESTALE)
        return inode

    def save(self, number: int, inode: Inode) -> None:
        self.volume.files.put(key(number, INODE), encode(inode))

    def mark_unfinished(self, number: int, unfinished: bool = True) -> None:
        """Leave word in the tree, so that the work is finished even after a crash."""
        self.volume.files.put(NUMBERED.pack(0, UNFINISHED, number), b"" if unfinished else None)

    def drop_link(self, number: int, inode: Inode, links: int) -> None:
        inode.links, inode.ctime = links, self.now()
        self.save(number, inode)
        if not links:
            self.mark_unfinished(number)
            if number in self.pins:
                self.orphans.add(number)
            else:
                self.condemn(number)

    def condemn(self, number: int) -> None:
        self.doomed[number] = None
        self.doom.set()

    def pin(self, number: int) -> None:
        self.pins.add(number)

    def unpin(self, number: int, count: int = 1) -> None:
        if self.pins.drop(number, count) and number in self.orphans:
            self.orphans.remove(number)
            self.condemn(number)
