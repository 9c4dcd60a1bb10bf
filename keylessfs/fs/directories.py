"""Names: look up, create, link, remove and rename.

An entry is stored twice: by name, and by a cookie that counts up. So a listing has stable
offsets, and meets inodes and file data in the order in which they were written.
Here, as everywhere in this package, an operation reads all that it needs before it writes.
"""

import errno
import stat
from collections.abc import Iterable, Iterator

from keylessfs.fs import acl
from keylessfs.fs.inodes import Inodes
from keylessfs.fs.records import (
    ENTRY,
    INODE,
    NAME,
    NAME_MAX,
    NUMBERED,
    ROOT,
    XATTR,
    Caller,
    Inode,
    key,
    parse_entry,
    parse_inode,
    parse_name,
    refusal,
)
from keylessfs.fs.xattrs import footprint
from keylessfs.store.records import encode

NOREPLACE, EXCHANGE = 1, 2
TARGET_MAX = 4095
_FIRST_COOKIE = 2  # 1 and 2 are "." and ".."


class Directories:
    def __init__(self, inodes: Inodes) -> None:
        self._inodes = inodes
        self._volume = inodes.volume

    def _find(self, parent: int, name: bytes) -> tuple[int, int] | None:
        if len(name) > NAME_MAX:
            raise refusal(errno.ENAMETOOLONG)
        value = self._volume.files.get(key(parent, NAME) + name)
        return None if value is None else parse_name(value)

    def _directory(self, number: int) -> Inode:
        inode = self._inodes.get(number)
        if not stat.S_ISDIR(inode.mode):
            raise refusal(errno.ENOTDIR)
        if not inode.links:
            raise refusal(errno.ENOENT)
        return inode

    def _vacancy(self, parent: int, name: bytes) -> Inode:
        directory = self._directory(parent)
        if name in (b".", b"..") or self._find(parent, name):
            raise refusal(errno.EEXIST)
        _check(name)
        return directory

    def _enter(self, parent: int, name: bytes, number: int, cookie: int) -> None:
        files = self._volume.files
        files.put(key(parent, NAME) + name, encode((number, cookie)))
        files.put(NUMBERED.pack(parent, ENTRY, cookie), encode((number, name)))

    def _add(self, parent: int, directory: Inode, name: bytes, number: int) -> None:
        directory.cookie = max(directory.cookie, _FIRST_COOKIE) + 1
        directory.size += 1
        self._enter(parent, name, number, directory.cookie)

    def _remove(self, parent: int, directory: Inode, name: bytes, cookie: int) -> None:
        directory.size -= 1
        self._volume.files.put(key(parent, NAME) + name, None)
        self._volume.files.put(NUMBERED.pack(parent, ENTRY, cookie), None)

    def _touch(self, number: int, directory: Inode, now: int) -> None:
        directory.mtime = directory.ctime = now
        self._inodes.save(number, directory)

    def lookup(self, parent: int, name: bytes) -> tuple[int, Inode] | None:
        if found := self._find(parent, name):
            return found[0], self._inodes.get(found[0])
        if name in (b".", b".."):
            number = parent if name == b"." else self._directory(parent).parent
            return number, self._inodes.get(number)
        return None

    def lookup_each(self, parent: int, names: Iterable[bytes]) -> Iterator[Inode | None]:
        """To be used up within one step. The names are real ones, and neither of the dots."""
        files, prefix = self._volume.files, key(parent, NAME)
        find_name, find_inode = files.finder(), files.finder()
        for name in names:
            entry = find_name(prefix + name)
            value = entry and find_inode(key(parse_name(entry)[0], INODE))
            yield parse_inode(value) if value else None

    def names(
        self, parent: int, after: int, limit: int, last: int = 1 << 63
    ) -> list[tuple[int, int, bytes]]:
        """(cookie, inode number, name) of the entries that follow a cookie, up to `last`."""
        if after >= last:
            return []
        low, high = NUMBERED.pack(parent, ENTRY, after + 1), NUMBERED.pack(parent, ENTRY, last + 1)
        entries = self._volume.files.scan(low, high, limit)
        return [(int.from_bytes(stored[9:]), *parse_entry(value)) for stored, value in entries]

    def create(
        self, parent: int, name: bytes, mode: int, caller: Caller, device: int, target: bytes
    ) -> tuple[int, Inode]:
        if len(target) > TARGET_MAX:
            raise refusal(errno.ENAMETOOLONG)
        epoch = self._volume.admit().epoch
        directory, files = self._vacancy(parent, name), self._volume.files
        inherits = directory.xattrs and not stat.S_ISLNK(mode)
        default = files.get(key(parent, XATTR) + acl.DEFAULT) if inherits else None
        xattrs, gid = {}, caller.gid
        if default:
            rules = acl.Acl(default)
            mode &= rules.mode | ~0o777
            if rules.extended:
                xattrs[acl.ACCESS] = rules.with_mode(mode)
            if stat.S_ISDIR(mode):
                xattrs[acl.DEFAULT] = default
        elif not stat.S_ISLNK(mode):
            mode &= ~caller.umask
        if directory.mode & stat.S_ISGID:
            gid = directory.gid
            mode |= stat.S_ISGID if stat.S_ISDIR(mode) else 0

        now, usage = self._inodes.now(), self._volume.usage
        number = usage.next_inode
        usage.next_inode += 1
        usage.inodes += 1
        # The epoch's random half tells this inode from one of the same number in a lost commit.
        inode = Inode(mode, caller.uid, gid, 1, epoch & 0xFFFFFFFF, now, now, now, len(target))
        inode.device, inode.target = device, target
        if stat.S_ISDIR(mode):
            inode.links = 2
            directory.links += 1
        for attribute, value in xattrs.items():
            files.put(key(number, XATTR) + attribute, value)
            inode.xattrs += footprint(attribute, value)
        self._add(parent, directory, name, number)
        inode.parent, inode.entry = parent, directory.cookie
        self._inodes.save(number, inode)
        self._touch(parent, directory, now)
        return number, inode

    def link(self, number: int, parent: int, name: bytes) -> Inode:
        self._volume.admit()
        directory, inode = self._vacancy(parent, name), self._inodes.get(number)
        if stat.S_ISDIR(inode.mode):
            raise refusal(errno.EPERM)
        if not inode.links:
            raise refusal(errno.ENOENT)
        inode.links += 1
        inode.ctime = self._inodes.now()
        self._inodes.save(number, inode)
        self._add(parent, directory, name, number)
        self._touch(parent, directory, inode.ctime)
        return inode

    def _existing(self, parent: int, name: bytes) -> tuple[int, int, Inode]:
        found = self._find(parent, name)
        if found is None:
            raise refusal(errno.EINVAL if name in (b".", b"..") else errno.ENOENT)
        return *found, self._inodes.get(found[0])

    def _release(self, directory: Inode, number: int, inode: Inode) -> None:
        if stat.S_ISDIR(inode.mode):
            directory.links -= 1
        self._inodes.drop_link(number, inode, 0 if stat.S_ISDIR(inode.mode) else inode.links - 1)

    def remove(self, parent: int, name: bytes, is_directory: bool) -> None:
        self._volume.admit(frees=True)
        directory = self._directory(parent)
        number, cookie, inode = self._existing(parent, name)
        _check_removable(inode, is_directory)
        self._remove(parent, directory, name, cookie)
        self._release(directory, number, inode)
        self._touch(parent, directory, self._inodes.now())

    def named(self, parent: int, name: bytes) -> int | None:
        """The number that a name leads to, without reading that inode."""
        found = self._find(parent, name)
        return found and found[0]

    def remove_name(self, parent: int, name: bytes, number: int) -> None:
        """For an inode that is lost. Should it come back, fsck puts it in /lost+found."""
        self._volume.admit(frees=True)
        directory, found = self._directory(parent), self._find(parent, name)
        if found is None or found[0] != number:
            raise refusal(errno.ENOENT)
        self._remove(parent, directory, name, found[1])
        self._touch(parent, directory, self._inodes.now())

    def _inside(self, number: int, ancestor: int) -> bool:
        while number not in (ancestor, ROOT):
            number = self._inodes.get(number).parent
        return number == ancestor

    def rename(self, parent: int, name: bytes, to: int, new_name: bytes, flags: int) -> None:
        if flags not in (0, NOREPLACE, EXCHANGE):
            raise refusal(errno.EINVAL)
        self._volume.admit(frees=True)
        source = self._directory(parent)
        target = source if to == parent else self._directory(to)
        number, cookie, inode = self._existing(parent, name)
        _check(new_name)
        taken = flags == EXCHANGE or self._find(to, new_name)
        rival = self._existing(to, new_name) if taken else None
        if rival and flags == NOREPLACE:
            raise refusal(errno.EEXIST)
        if stat.S_ISDIR(inode.mode) and to != parent and self._inside(to, number):
            raise refusal(errno.EINVAL)
        if (
            rival
            and stat.S_ISDIR(rival[2].mode)
            and to != parent
            and self._inside(parent, rival[0])
        ):
            raise refusal(errno.EINVAL if flags == EXCHANGE else errno.ENOTEMPTY)
        if rival and rival[0] == number:
            return
        if rival and flags != EXCHANGE:
            _check_removable(rival[2], stat.S_ISDIR(inode.mode))

        now = self._inodes.now()
        if rival is None and to == parent:
            # It keeps its place, so a listing that is under way meets it under one name.
            self._volume.files.put(key(parent, NAME) + name, None)
            self._enter(parent, new_name, number, cookie)
        elif rival is None:
            self._add(to, target, new_name, number)
            inode.entry = target.cookie
            self._remove(parent, source, name, cookie)
        elif flags == EXCHANGE:
            self._enter(to, new_name, number, rival[1])
            self._enter(parent, name, rival[0], cookie)
            inode.entry, rival[2].entry = rival[1], cookie
            self._move(rival[0], rival[2], target, source, parent, now)
        else:
            self._enter(to, new_name, number, rival[1])  # a listing meets that name only once
            inode.entry = rival[1]
            self._remove(parent, source, name, cookie)
            self._release(target, rival[0], rival[2])
        self._move(number, inode, source, target, to, now)
        self._touch(parent, source, now)
        self._touch(to, target, now)

    def _move(self, number: int, inode: Inode, old: Inode, new: Inode, to: int, now: int) -> None:
        if stat.S_ISDIR(inode.mode):
            old.links -= 1
            new.links += 1
        inode.parent, inode.ctime = to, now
        self._inodes.save(number, inode)


def _check(name: bytes) -> None:
    if name in (b"", b".", b"..") or b"/" in name or b"\0" in name:
        raise refusal(errno.EINVAL)


def _check_removable(inode: Inode, as_directory: bool) -> None:
    if stat.S_ISDIR(inode.mode) != as_directory:
        raise refusal(errno.ENOTDIR if as_directory else errno.EISDIR)
    if as_directory and inode.size:
        raise refusal(errno.ENOTEMPTY)
