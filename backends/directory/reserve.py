"""Room that is set aside on a disk, so that a volume can still commit a deletion once it is full.

Deleting takes a lease and a few commits before anything is freed. The bytes for those are held by
one file, and the inodes by empty folders. A put that meets a full disk takes only what it needs,
which leaves little for another program that is still filling the disk.

Its size follows from the shares beside it and from nothing else, so it tells the disk's owner
nothing about the files.
"""

import errno
import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from keylessfs.backends.directory.ownership import hand_over, make_folder

NO_ROOM = (errno.ENOSPC, errno.EDQUOT)
_NAME, _BALLAST = ".reserve", "ballast"
_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_FILE = os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK
_INODES = 24
_BLOCK = 4096
_LEAST, _MOST = 16 << 10, 8 << 20
_FEW_BYTES = 256 << 10  # a backend with less has no pack that is worth shrinking


class Reserve:
    def __init__(self, root: str) -> None:
        self._root = root
        self.lock = threading.Lock()
        self._until_outgrown = 0.0

    def outgrown_after(self, size: int) -> bool:
        """Count a put of this many bytes."""
        self._until_outgrown -= size
        return self._until_outgrown < 0

    def _wanted(self, most: int) -> int:
        """Deleting writes commits, nodes and a pack's share, which are less than what is held."""
        held = 0
        for folder, _, names in os.walk(f"{self._root}/data"):
            for name in names:
                with suppress(FileNotFoundError):
                    held += os.lstat(f"{folder}/{name}").st_size
                if held - _FEW_BYTES >= most:
                    return most
        return min(most, 1 << max(_LEAST, held - _FEW_BYTES).bit_length() - 1)

    @contextmanager
    def _folder(self) -> Iterator[int]:
        folder = os.open(f"{self._root}/{_NAME}", _FOLDER)
        try:
            yield folder
        finally:
            os.close(folder)

    def fill(self) -> bool:
        """False if the disk has no room for all of the reserve."""
        self._until_outgrown = math.inf  # a disk that fails here is not asked at every put
        os.stat(f"{self._root}/anchors")  # nothing is written to the mount point of an absent disk
        disk = os.statvfs(self._root)
        most = min(_MOST, disk.f_blocks * disk.f_frsize // 16)
        size = self._wanted(most)
        self._until_outgrown = math.inf if size == most else max(size, _FEW_BYTES) / 2
        try:
            with self.lock:
                root = os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)
                try:
                    make_folder(_NAME, root)
                finally:
                    os.close(root)
                with self._folder() as folder:
                    _grow(folder, size)
                    # A filesystem that counts no inodes can't run out of them.
                    slots = map(str, range(min(_INODES, disk.f_files // 6)))
                    for slot in set(slots).difference(os.listdir(folder)):
                        make_folder(slot, folder)
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            return False
        return True

    def draw(self, size: int, *, bulk: bool) -> bool:
        """Give up an inode, and room for a file of this size. False if there is none to give.

        `bulk` must leave a quarter of the bytes, so that a commit can still follow it.
        """
        size = -(-size // _BLOCK) * _BLOCK
        with suppress(FileNotFoundError), self._folder() as folder:
            ballast = os.open(_BALLAST, _FILE, dir_fd=folder)
            try:
                held = os.fstat(ballast).st_size
                disk = os.fstatvfs(ballast)
                slots = [name for name in os.listdir(folder) if name.isdigit()]
                if disk.f_files and not disk.f_favail:
                    if slots:
                        os.rmdir(slots[0], dir_fd=folder)
                    return bool(slots)
                # Where a quota is the limit, the disk shows room, and either kind may be lacking.
                quota = disk.f_bavail * disk.f_frsize >= size
                lacking = size if quota else size - disk.f_bavail * disk.f_frsize
                if bulk and lacking > max(held * 3 // 4, _BLOCK):
                    return False
                if slots and (quota or not held):
                    os.rmdir(slots[0], dir_fd=folder)
                os.ftruncate(ballast, max(0, held - lacking))
                os.fsync(ballast)  # a journalling filesystem reuses blocks only after that
                return bool(held or slots)
            finally:
                os.close(ballast)
        return False

    def remove(self) -> None:
        with self.lock, suppress(FileNotFoundError), self._folder() as folder:
            for name in os.listdir(folder):
                (os.rmdir if name.isdigit() else os.unlink)(name, dir_fd=folder)
            os.rmdir(f"{self._root}/{_NAME}")


def _grow(folder: int, size: int) -> None:
    try:
        ballast, new = os.open(_BALLAST, _FILE | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=folder), True
    except FileExistsError:
        ballast, new = os.open(_BALLAST, _FILE, dir_fd=folder), False
    try:
        if new:
            hand_over(ballast, folder)
        _preallocate(ballast, size)
        # Noise, since zeros take no room on a filesystem that compresses.
        while (held := os.fstat(ballast).st_size) < size:
            os.pwrite(ballast, os.urandom(min(size - held, 1 << 20)), held)
    finally:
        os.close(ballast)


def _preallocate(ballast: int, size: int) -> None:
    """Spares writing it, where the filesystem really sets blocks aside. ZFS only pretends to."""
    if (held := os.fstat(ballast).st_size) >= size:
        return
    with suppress(OSError):  # writing meets the same error, and takes what room there is
        os.posix_fallocate(ballast, held, size - held)
        os.pwrite(ballast, os.urandom(16), held)  # or a tool that merges equal files would free it
    if os.fstat(ballast).st_blocks * 512 < size:
        os.ftruncate(ballast, held)
