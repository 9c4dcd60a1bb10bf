"""A directory of this machine, which may be a mount of the volume.

Everything is done relative to an open directory and follows no symlink, so that nothing which
is there, or is put there meanwhile, can lead outside.
"""

import errno
import fcntl
import os
import stat
import sys
from collections.abc import AsyncGenerator, Callable, Generator, Iterator
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from functools import cached_property, partial
from typing import Self

import trio

from keylessfs.backends import Bytes
from keylessfs.control import mount_table
from keylessfs.files.folder import (
    CHUNK,
    Entry,
    Piece,
    Stamp,
    draft_names,
    is_users_xattr,
    spare_name,
)
from keylessfs.fs.records import refusal

_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY
_READING = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
_NOT_ALLOWED = (errno.EPERM, errno.EACCES, errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)
_WORTH_A_THREAD = 128 << 10
_ENCODING = sys.getfilesystemencoding()


class LocalFolder:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor

    @classmethod
    def at(cls, path: bytes) -> Self:
        try:
            return cls(os.open(path, _DIRECTORY))
        except PermissionError:
            # A directory that can't be listed may still be passed through, or written to.
            return cls(os.open(path, _DIRECTORY | getattr(os, "O_PATH", 0)))

    def close(self) -> None:
        os.close(self.descriptor)

    def holding(self, name: bytes) -> AbstractAsyncContextManager[None]:
        """Around the replacing of a name. Only the volume's own mount has appends to wait for."""
        return nullcontext()

    @cached_property
    def may_be_shared(self) -> bool:
        """Whether it may lie on a shared mount, where no lock reaches the other writers."""
        try:
            return mount_table.has_device(os.fstat(self.descriptor).st_dev)
        except FileNotFoundError:
            return False  # without /proc

    async def entry(self, name: bytes) -> Entry | None:
        try:
            found = os.lstat(name, dir_fd=self.descriptor)
        except FileNotFoundError:
            return None
        is_symlink = stat.S_ISLNK(found.st_mode)
        return Entry(
            *(found.st_mode, found.st_uid, found.st_gid, found.st_atime_ns, found.st_mtime_ns),
            size=found.st_size,
            links=found.st_nlink,
            identity=(found.st_dev, found.st_ino),
            device=found.st_rdev,
            target=os.readlink(name, dir_fd=self.descriptor) if is_symlink else b"",
            ctime=found.st_ctime_ns,
        )

    async def enter(self, name: bytes) -> Self:
        return type(self)(os.open(name, _DIRECTORY | os.O_NOFOLLOW, dir_fd=self.descriptor))

    async def names(self) -> AsyncGenerator[bytes, None]:
        with os.scandir(self.descriptor) as listing:
            for each in listing:
                yield os.fsencode(each.name)

    def batches(self, size: int) -> Generator[list[bytes], None, None]:
        """As `names`, so many at a time."""
        batch: list[bytes] = []
        try:
            with os.scandir(self.descriptor) as listing:
                for each in listing:
                    batch.append(each.name.encode(_ENCODING, "surrogateescape"))
                    if len(batch) == size:
                        yield batch
                        batch = []
        except OSError:
            yield batch
            raise
        yield batch

    async def stamps(self, names: list[bytes]) -> list[Stamp | None]:
        stamps: list[Stamp | None] = [None] * len(names)
        for at, name in enumerate(names):
            try:
                x = os.lstat(name, dir_fd=self.descriptor)
            except OSError:
                continue  # `entry` tells why
            if x.st_nlink == 1 and stat.S_ISREG(x.st_mode):
                stamps[at] = (
                    (x.st_mode, x.st_uid, x.st_gid, x.st_size, x.st_mtime_ns),
                    x.st_ctime_ns,
                )
        return stamps

    def _path(self, name: bytes) -> bytes:
        return b"/proc/self/fd/%d/%s" % (self.descriptor, name)

    async def xattrs(self, name: bytes) -> dict[bytes, bytes]:
        if sys.platform != "linux":
            return {}
        path = self._path(name)
        try:
            keys = os.listxattr(path, follow_symlinks=False)
        except OSError as error:
            if error.errno != errno.ENOTSUP:
                raise
            return {}
        return {os.fsencode(key): os.getxattr(path, key, follow_symlinks=False) for key in keys}

    async def pieces(self, name: bytes, *, rescue: bool = False) -> AsyncGenerator[Piece, None]:
        file = os.open(name, _READING, dir_fd=self.descriptor)
        try:
            found, reached = os.fstat(file), 0
            if not stat.S_ISREG(found.st_mode):
                raise refusal(errno.EINVAL)
            sparse = found.st_blocks * 512 < found.st_size
            for at, end in _filled(file) if sparse else [(0, sys.maxsize)]:
                while at < end:
                    length = min(CHUNK, end - at)
                    if found.st_size - at < _WORTH_A_THREAD:
                        data = os.pread(file, min(length, _WORTH_A_THREAD), at)
                    else:
                        data = await trio.to_thread.run_sync(os.pread, file, length, at)
                    if not data:
                        break
                    yield at, data
                    reached = at = at + len(data)
            if sparse:
                yield max(reached, os.fstat(file).st_size), b""
        finally:
            os.close(file)

    async def make_folder(self, name: bytes, mode: int) -> None:
        os.mkdir(name, mode, dir_fd=self.descriptor)

    async def finish(self, entry: Entry) -> bool:
        return _describe(self.descriptor, entry)

    async def draft(self, name: bytes) -> "_Draft":
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        # Each name twice, so that a draft takes the place of the one that it has removed.
        for candidate in (each for each in draft_names(name) for _ in range(2)):
            try:
                file = os.open(candidate, flags, 0o600, dir_fd=self.descriptor)
            except FileExistsError:
                self._remove_if_abandoned(candidate)
                continue
            if self._lock(file, candidate):
                return _Draft(self, file, candidate)
            os.close(file)
        raise AssertionError("there is no end to the names")

    async def reopen(self, name: bytes) -> "_Draft | None":
        try:
            file = os.open(
                name, os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=self.descriptor
            )
        except FileNotFoundError:
            return None
        if self._lock(file, name):
            return _Draft(self, file, name)
        os.close(file)
        return None

    def _lock(self, file: int, name: bytes) -> bool:
        """Whether this process alone now has the draft of that name."""
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:
            # Without locks none is taken for abandoned, so a new one is safe from others.
            return bool(fcntl.fcntl(file, fcntl.F_GETFL) & os.O_WRONLY)
        return _is_named(os.fstat(file), self.descriptor, name)

    def _remove_if_abandoned(self, name: bytes) -> None:
        with suppress(OSError):  # then it stays, and another name is used
            file = os.open(name, _READING, dir_fd=self.descriptor)
            try:
                if self._lock(file, name):
                    os.unlink(name, dir_fd=self.descriptor)
            finally:
                os.close(file)

    def _replacing(self, name: bytes, make: Callable[[bytes], None]) -> None:
        try:
            make(name)
        except FileExistsError:
            make(spare := spare_name())
            try:
                os.rename(spare, name, src_dir_fd=self.descriptor, dst_dir_fd=self.descriptor)
            finally:
                with suppress(FileNotFoundError):
                    os.unlink(spare, dir_fd=self.descriptor)

    async def make_special(self, name: bytes, entry: Entry) -> bool:
        here, kind = self.descriptor, stat.S_IFMT(entry.mode)
        if entry.is_symlink:
            self._replacing(name, lambda new: os.symlink(entry.target, new, dir_fd=here))
        else:
            self._replacing(name, lambda new: os.mknod(new, kind, entry.device, dir_fd=here))
        return self._describe_by_name(name, entry)

    def _describe_by_name(self, name: bytes, entry: Entry) -> bool:
        here = self.descriptor
        mode = _own(lambda u, g: os.chown(name, u, g, dir_fd=here, follow_symlinks=False), entry)
        kept = _set_xattrs(self._path(name), entry)
        if not entry.is_symlink:
            os.chmod(name, mode, dir_fd=here, follow_symlinks=False)
        os.utime(name, ns=(entry.atime, entry.mtime), dir_fd=here, follow_symlinks=False)
        return kept

    async def link(self, name: bytes, origin: Self, old: bytes) -> None:
        there, here = origin.descriptor, self.descriptor
        self._replacing(
            name,
            lambda x: os.link(old, x, src_dir_fd=there, dst_dir_fd=here, follow_symlinks=False),
        )

    async def remove(self, name: bytes, *, folder: bool) -> None:
        (os.rmdir if folder else os.unlink)(name, dir_fd=self.descriptor)

    async def rename(self, name: bytes, to: Self, new: bytes) -> None:
        os.rename(name, new, src_dir_fd=self.descriptor, dst_dir_fd=to.descriptor)

    async def touch(self, name: bytes) -> None:
        os.utime(name, dir_fd=self.descriptor, follow_symlinks=False)

    async def count(self) -> int:
        with os.scandir(self.descriptor) as listing:
            return sum(1 for _ in listing)

    async def describe(self, name: bytes, entry: Entry) -> bool:
        if not entry.is_symlink:
            # Only one who may write to a file may change its extended attributes.
            mode = stat.S_IMODE(entry.mode) & 0o777 | 0o600
            _allowed(lambda: os.chmod(name, mode, dir_fd=self.descriptor, follow_symlinks=False))
        for key in filter(is_users_xattr, (await self.xattrs(name)).keys() - entry.xattrs.keys()):
            os.removexattr(self._path(name), key, follow_symlinks=False)
        if name == b".":
            return await self.finish(entry)
        return self._describe_by_name(name, entry)

    async def unlock(self) -> None:
        mode = stat.S_IMODE(os.fstat(self.descriptor).st_mode)
        if ~mode & stat.S_IRWXU:
            _allowed(lambda: os.fchmod(self.descriptor, mode | stat.S_IRWXU))

    async def reset(self, entry: Entry) -> None:
        if os.fstat(self.descriptor).st_mode != entry.mode:
            _allowed(lambda: os.fchmod(self.descriptor, stat.S_IMODE(entry.mode)))
        _allowed(lambda: os.utime(self.descriptor, ns=(entry.atime, entry.mtime)))

    async def is_mount_point(self, name: bytes) -> bool:
        flags = _DIRECTORY | os.O_NOFOLLOW | getattr(os, "O_PATH", 0)
        inner = os.open(name, flags, dir_fd=self.descriptor)
        try:
            return _mount_of(inner) != _mount_of(self.descriptor)
        finally:
            os.close(inner)


def _mount_of(descriptor: int) -> tuple[int, list[bytes]]:
    """A bind mount has the device of what it shows, and only its id tells it apart."""
    ids = []
    with suppress(FileNotFoundError), open(f"/proc/self/fdinfo/{descriptor}", "rb") as facts:
        ids = [line for line in facts if line.startswith(b"mnt_id:")]
    return os.fstat(descriptor).st_dev, ids


def _is_named(file: os.stat_result, folder: int, name: bytes) -> bool:
    try:
        return os.path.samestat(file, os.lstat(name, dir_fd=folder))
    except FileNotFoundError:
        return False


def _replaced() -> OSError:
    return OSError(errno.ESTALE, "another writer replaced it while it was written")


class _Draft:
    def __init__(self, folder: LocalFolder, file: int, name: bytes) -> None:
        self._folder, self._file, self._name = folder.descriptor, file, name
        self._holding, self._unguarded = folder.holding, folder.may_be_shared

    async def write(self, offset: int, data: Bytes) -> None:
        view = memoryview(data)
        while view:
            if len(view) < _WORTH_A_THREAD:
                done = os.pwrite(self._file, view, offset)
            else:
                done = await trio.to_thread.run_sync(os.pwrite, self._file, view, offset)
            view, offset = view[done:], offset + done

    async def finish(self, name: bytes, entry: Entry, *, replace: bool = True) -> bool:
        if (status := os.fstat(self._file)).st_size != entry.size:
            os.ftruncate(self._file, entry.size)
        owned = (status.st_uid, status.st_gid) == (entry.uid, entry.gid)
        kept, here = _describe(self._file, entry, owned=owned), self._folder
        os.close(os.dup(self._file))  # a network filesystem reports a failed write only on close
        if self._unguarded:
            self._take_aside(status)
        if not _is_named(status, here, self._name):
            raise _replaced()
        if replace:
            async with self._holding(name):
                os.rename(self._name, name, src_dir_fd=here, dst_dir_fd=here)
            os.close(self._file)
        else:
            async with self._holding(name):
                os.link(self._name, name, src_dir_fd=here, dst_dir_fd=here, follow_symlinks=False)
            await self.discard()
        return kept

    def _take_aside(self, status: os.stat_result) -> None:
        """To a name that no other writer uses, or its draft could come between check and rename."""
        here, spare = self._folder, spare_name()
        if not _is_named(status, here, self._name):
            raise _replaced()
        try:
            os.rename(self._name, spare, src_dir_fd=here, dst_dir_fd=here)
        except FileNotFoundError:
            raise _replaced() from None
        if not _is_named(status, here, spare):
            os.unlink(spare, dir_fd=here)  # its writer finds it gone, and says so
            raise _replaced()
        self._name = spare

    async def set_xattr(self, key: bytes, value: bytes | None) -> None:
        if value is None:
            os.removexattr(self._file, key)
        else:
            os.setxattr(self._file, key, value)

    async def truncate(self, size: int) -> None:
        os.ftruncate(self._file, size)

    def close(self) -> None:
        os.close(self._file)

    async def discard(self) -> None:
        try:
            if _is_named(os.fstat(self._file), self._folder, self._name):
                os.unlink(self._name, dir_fd=self._folder)
        finally:
            os.close(self._file)


def _filled(file: int) -> Iterator[tuple[int, int]]:
    end = 0
    while True:
        try:
            start = os.lseek(file, end, os.SEEK_DATA)
            end = os.lseek(file, start, os.SEEK_HOLE)
        except OSError as error:
            if error.errno != errno.ENXIO:
                yield end, sys.maxsize  # this filesystem can't tell where its holes are
            return
        yield start, end


def _allowed(change: Callable[[], None]) -> bool:
    try:
        change()
    except OSError as error:
        if error.errno not in _NOT_ALLOWED:
            raise
        return False
    return True


def _own(chown: Callable[[int, int], None], entry: Entry) -> int:
    """Gives the mode to set: a program must not become setuid to somebody else."""
    if _allowed(lambda: chown(entry.uid, entry.gid)):
        return stat.S_IMODE(entry.mode)
    group = _allowed(lambda: chown(-1, entry.gid))
    return stat.S_IMODE(entry.mode) & ~stat.S_ISUID & ~(0 if group else stat.S_ISGID)


def _set_xattrs(where: int | bytes, entry: Entry) -> bool:
    if sys.platform != "linux":
        return not entry.xattrs
    kept = True
    # ACLs last, since one may take away the right to set the others.
    for key in sorted(entry.xattrs, key=lambda key: key.startswith(b"system.")):
        try:
            os.setxattr(where, key, entry.xattrs[key], follow_symlinks=isinstance(where, int))
        except OSError as error:
            if error.errno not in (*_NOT_ALLOWED, errno.E2BIG, errno.ENOSPC, errno.ERANGE):
                raise
            kept = False
    return kept


def _describe(file: int, entry: Entry, *, owned: bool = False) -> bool:
    mode = stat.S_IMODE(entry.mode) if owned else _own(partial(os.fchown, file), entry)
    kept = _set_xattrs(file, entry)
    kept &= _allowed(lambda: os.fchmod(file, mode))
    return _allowed(lambda: os.utime(file, ns=(entry.atime, entry.mtime))) and kept
