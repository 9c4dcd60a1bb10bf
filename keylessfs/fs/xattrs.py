"""Extended attributes, and the mode that an ACL among them implies."""

import errno
import stat

from keylessfs.fs import acl
from keylessfs.fs.inodes import Inodes
from keylessfs.fs.records import NAME_MAX, XATTR, key, refusal, span

VALUE_MAX = 64 << 10
TOTAL_MAX = 128 << 10
_LIST_MAX = 64 << 10
_NAMESPACES = (b"user.", b"trusted.", b"security.")
_ACLS = (acl.ACCESS, acl.DEFAULT)


def footprint(name: bytes, value: bytes | None) -> int:
    # A name counts double, so that the list of them all stays within what the kernel can pass.
    return 0 if value is None else (len(name) + 1) * (TOTAL_MAX // _LIST_MAX) + len(value)


def _check(name: bytes) -> None:
    if not (name.startswith(_NAMESPACES) or name in _ACLS):
        raise refusal(errno.EOPNOTSUPP)
    if name in _NAMESPACES:
        raise refusal(errno.EINVAL)


class Xattrs:
    def __init__(self, inodes: Inodes) -> None:
        self._inodes = inodes
        self._volume = inodes.volume

    def get(self, number: int, name: bytes) -> bytes | None:
        _check(name)
        return self._volume.files.get(key(number, XATTR) + name)

    def names(self, number: int) -> list[bytes]:
        return [
            stored[9:] for stored, _ in self._volume.files.scan(*span(number, XATTR), TOTAL_MAX)
        ]

    def set(self, number: int, name: bytes, value: bytes | None, keep_setgid: bool) -> None:
        """None removes. `keep_setgid` says whether the caller may have an ACL leave that bit."""
        if len(name) > NAME_MAX:
            raise refusal(errno.ERANGE)
        _check(name)
        is_acl = name in _ACLS
        if value is not None and len(value) > VALUE_MAX:
            raise refusal(errno.E2BIG)
        self._volume.admit(len(value or b""), frees=value is None)
        inode, old = self._inodes.get(number), self.get(number, name)
        if value is None and old is None and not is_acl:
            raise refusal(errno.ENODATA)
        if is_acl and value is not None:
            rules = acl.Acl(value)
            if name == acl.ACCESS:
                inode.mode = (
                    inode.mode & ~0o777 & ~(0 if keep_setgid else stat.S_ISGID) | rules.mode
                )
                value = value if rules.extended else None
            elif not stat.S_ISDIR(inode.mode):
                raise refusal(errno.EACCES)
        inode.xattrs += footprint(name, value) - footprint(name, old)
        if inode.xattrs > TOTAL_MAX:
            raise refusal(errno.ENOSPC)
        inode.ctime = self._inodes.now()
        self._volume.files.put(key(number, XATTR) + name, value)
        self._inodes.save(number, inode)
