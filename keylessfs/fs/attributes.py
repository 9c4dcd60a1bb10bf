"""chmod, chown, utimes and truncate."""

import errno
import stat
from dataclasses import dataclass

from keylessfs.fs import acl
from keylessfs.fs.extents import Extents
from keylessfs.fs.inodes import Inodes
from keylessfs.fs.records import SIZE_MAX, XATTR, Inode, key, refusal

_EARLIEST, _LATEST = -(1 << 31) * 10**9, ((1 << 34) - (1 << 31) - 1) * 10**9  # as on ext4


@dataclass(slots=True)
class Change:
    """None leaves a field as it is."""

    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    size: int | None = None
    atime: int | None = None
    mtime: int | None = None


def apply(inodes: Inodes, extents: Extents, number: int, change: Change) -> Inode:
    if change.size is not None and not 0 <= change.size <= SIZE_MAX:
        raise refusal(errno.EINVAL if change.size < 0 else errno.EFBIG)
    inodes.volume.admit(frees=True)
    files, now = inodes.volume.files, inodes.now()
    inode = inodes.get(number) if change.size is None else extents.regular(number)
    acl_key = key(number, XATTR) + acl.ACCESS
    rules = files.get(acl_key) if change.mode is not None and inode.xattrs else None

    if change.size is not None:
        extents.resize(number, inode, change.size)
        inode.mtime = now
    if change.mode is not None:
        inode.mode = stat.S_IFMT(inode.mode) | stat.S_IMODE(change.mode)
        if rules:
            files.put(acl_key, acl.Acl(rules).with_mode(inode.mode))
    inode.uid = inode.uid if change.uid is None else change.uid
    inode.gid = inode.gid if change.gid is None else change.gid
    if change.atime is not None:
        inode.atime = min(max(change.atime, _EARLIEST), _LATEST)
    if change.mtime is not None:
        inode.mtime = min(max(change.mtime, _EARLIEST), _LATEST)
    inode.ctime = now
    inodes.save(number, inode)
    return inode
