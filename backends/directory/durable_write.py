"""Write a file so that a crash leaves all of it or none, and sweep up after writers that died.

A nameless file that is linked into place is the faster way. The other needs only create, rename and
fsync, which vfat and NFS have too.
"""

import errno
import fcntl
import os
import stat
import time
from contextlib import suppress

from keylessfs.backends.base import Bytes
from keylessfs.backends.directory import direct_io
from keylessfs.backends.directory.ownership import hand_over
from keylessfs.backends.layout import temporary_name

_CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_NO_LINK = (errno.EEXIST, errno.EOPNOTSUPP, errno.EISDIR, errno.EINVAL, errno.EPERM, errno.ENOENT)
_NO_LOCKS = (errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS)
_SECONDS_TO_LOCK = 60
_SECONDS_TO_FINISH = 24 * 3600


def write_file(folder: int, name: str, data: Bytes) -> None:
    content = memoryview(data).cast("B")
    if not _write_and_link(folder, name, content):
        _write_and_rename(folder, name, content)
    sync_folder(folder)


def _write_and_link(folder: int, name: str, data: memoryview) -> bool:
    """False, with nothing changed, if the name is taken or the filesystem can't do this."""
    try:
        file = os.open(".", os.O_TMPFILE | os.O_WRONLY, 0o600, dir_fd=folder)
    except OSError as error:
        if error.errno not in _NO_LINK:
            raise
        return False
    try:
        hand_over(file, folder)
        _write(file, data)
        os.fdatasync(file)
        try:
            os.link(f"/proc/self/fd/{file}", name, dst_dir_fd=folder, follow_symlinks=True)
        except OSError as error:
            if error.errno not in _NO_LINK:
                raise
            return False
        # Without a journal, syncing the folder would leave the file's link count at zero.
        os.fsync(file)
        return True
    finally:
        os.close(file)


def _write_and_rename(folder: int, name: str, data: memoryview) -> None:
    temporary = temporary_name()
    file = os.open(temporary, _CREATE, 0o600, dir_fd=folder)
    try:
        try:
            _lock(file, fcntl.LOCK_EX)
            hand_over(file, folder)
            _write(file, data)
            os.fdatasync(file)
            _rename(folder, temporary, name)
        finally:
            os.close(file)
    except BaseException:
        # The first failure is the one to report, and `sweep` gets what this can't.
        with suppress(OSError):
            os.unlink(temporary, dir_fd=folder)
        raise


def sync_folder(folder: int) -> None:
    try:
        os.fsync(folder)
    except OSError as error:
        # Some network filesystems refuse this, having changed the folder synchronously.
        if error.errno != errno.EINVAL:
            raise


def sweep(folder: int, temporary: str) -> None:
    """Remove a temporary file unless its writer, in whatever process, still holds its lock."""
    with suppress(FileNotFoundError, BlockingIOError):
        file = os.open(temporary, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)
        try:
            status = os.fstat(file)
            age = time.time() - status.st_mtime
            if _lock(file, fcntl.LOCK_SH | fcntl.LOCK_NB):
                # A writer locks before its first byte, so an empty file may be about to be locked.
                dead = status.st_size > 0 or age > _SECONDS_TO_LOCK
            else:
                dead = age > _SECONDS_TO_FINISH
        finally:
            os.close(file)
        if dead and stat.S_ISREG(status.st_mode):
            os.unlink(temporary, dir_fd=folder)


def _lock(file: int, how: int) -> bool:
    """False on a filesystem that has no locks."""
    try:
        fcntl.flock(file, how)
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return False
    return True


def _write(file: int, data: memoryview) -> None:
    done = direct_io.write(file, data)
    while done < len(data):
        done += os.write(file, data[done:])


def _rename(folder: int, old: str, new: str) -> None:
    try:
        os.rename(old, new, src_dir_fd=folder, dst_dir_fd=folder)
    except IsADirectoryError:
        # It is not ours to delete, yet it must not stand in the way of a repair.
        os.rename(new, f"{new}.displaced-{old[-8:]}", src_dir_fd=folder, dst_dir_fd=folder)
        os.rename(old, new, src_dir_fd=folder, dst_dir_fd=folder)
