"""What root makes in another user's folder is given to that user, or they would be locked out."""

import errno
import os
from contextlib import suppress

_NO_OWNERS = (errno.EPERM, errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS)


def hand_over(file: int, folder: int) -> None:
    """For a file that this process has just made. Both are descriptors."""
    if os.geteuid() or not (owner := os.fstat(folder)).st_uid:
        return
    try:
        os.fchown(file, owner.st_uid, owner.st_gid)
    except OSError as error:
        # Then the filesystem decides on owners itself, as vfat does, or NFS for root.
        if error.errno not in _NO_OWNERS:
            raise


def make_folder(name: str, parent: int) -> None:
    """Unless it is there."""
    with suppress(FileExistsError):
        os.mkdir(name, 0o700, dir_fd=parent)
        folder = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
        try:
            # The parent's owner could have put another of root's folders in its place meanwhile.
            if not os.geteuid() and not os.listdir(folder):
                hand_over(folder, parent)
        finally:
            os.close(folder)
