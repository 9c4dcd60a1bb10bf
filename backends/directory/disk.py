"""Objects as files under a root, in blocking calls. Failures other than absence are `OSError`s."""

import errno
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from keylessfs.backends.base import Bytes, Missing, Space, Swapped, Witness
from keylessfs.backends.directory import direct_io, durable_write
from keylessfs.backends.directory.descriptor_cache import DescriptorCache
from keylessfs.backends.directory.ownership import make_folder
from keylessfs.backends.layout import FANNED, is_temporary, subfolder_of
from keylessfs.backends.names import is_word, split

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
# Without O_NONBLOCK, opening a FIFO would wait for a writer.
_READ = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY
_NO_SUCH_FILE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENXIO)
_SMALL_READ = 128 * 1024
_INODES_TO_COMMIT = 3


class Disk:
    """No folder stays open between calls, so an unplugged or replaced disk is noticed at once."""

    def __init__(self, root: str, files: DescriptorCache) -> None:
        self._root = root
        self._files = files
        self._durable_subfolders: set[str] = set()
        self._no_atime = os.O_NOATIME

    def prepare(self, folders: Sequence[str]) -> None:
        root = os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            for folder in folders:
                make_folder(folder, root)
                os.close(os.open(folder, _FOLDER, dir_fd=root))
            durable_write.sync_folder(root)
        finally:
            os.close(root)

    def unprepare(self, folders: Sequence[str]) -> None:
        for folder in folders:
            try:
                os.rmdir(f"{self._root}/{folder}")
            except OSError as error:
                if error.errno not in (errno.ENOENT, errno.ENOTEMPTY, errno.EEXIST):
                    raise

    def put(self, name: str, data: Bytes, witness: Witness | None = None) -> None:
        folder, leaf = split(name)
        # The witness and the file are both reached from one descriptor, so they are on one disk.
        root = os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            if witness and _content(root, witness) != witness.content:
                raise Swapped
            descriptor = self._open_folder(folder, subfolder_of(folder, leaf), root)
        finally:
            os.close(root)
        try:
            durable_write.write_file(descriptor, leaf, data)
        finally:
            self._files.forget(name)
            os.close(descriptor)

    def get(self, name: str, offset: int, length: int) -> Bytes:
        generation = self._files.generation
        file = self._open_object(name)
        try:
            status = os.fstat(file)
            if not stat.S_ISREG(status.st_mode):
                raise Missing(f"{name} is not a regular file")
            length = min(length, status.st_size - offset)
            # The kernel's readahead only slows a small read, and every `peek` is one.
            if length > _SMALL_READ:
                data = direct_io.read(file, offset, length) or _read(file, offset, length)
                os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
            else:
                os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
                data = _read(file, offset, length)
        except BaseException:
            os.close(file)
            raise
        self._files.keep(name, file, status.st_size, generation)
        return data

    def size(self, name: str) -> int:
        try:
            status = os.lstat(self._path(name))
        except (FileNotFoundError, NotADirectoryError):
            raise Missing(f"no object {name}") from None
        if not stat.S_ISREG(status.st_mode):
            raise Missing(f"{name} is not a regular file")
        return status.st_size

    def delete(self, names: Sequence[str]) -> None:
        groups: dict[tuple[str, str], list[str]] = {}
        for folder, leaf in map(split, names):
            groups.setdefault((folder, subfolder_of(folder, leaf)), []).append(leaf)
        for (folder, subfolder), leaves in groups.items():
            try:
                descriptor = self._open_folder(folder, subfolder)
            except FileNotFoundError:
                # Absent objects are no error, but an absent root is.
                os.stat(self._root)
                continue
            try:
                for leaf in leaves:
                    with suppress(FileNotFoundError, IsADirectoryError):
                        os.unlink(leaf, dir_fd=descriptor)
                    self._files.forget(f"{folder}/{leaf}")
                durable_write.sync_folder(descriptor)
            finally:
                os.close(descriptor)

    def names(self, folder: str) -> Iterator[str]:
        for subfolder in self._subfolders(folder):
            for leaf in self._scan(folder, subfolder, is_word):
                if leaf.startswith(subfolder):
                    yield f"{folder}/{leaf}"

    def space(self) -> Space:
        status = os.statvfs(self._root)
        out_of_inodes = status.f_files and status.f_favail < _INODES_TO_COMMIT
        return Space(
            total=status.f_blocks * status.f_frsize,
            free=0 if out_of_inodes else status.f_bavail * status.f_frsize,
            device=os.stat(self._root).st_dev,
        )

    def tidy(self) -> None:
        for folder in _folders_in(self._root):
            for subfolder in self._subfolders(folder):
                descriptor = self._open_folder(folder, subfolder)
                try:
                    for temporary in list(self._scan(folder, subfolder, is_temporary)):
                        durable_write.sweep(descriptor, temporary)
                finally:
                    os.close(descriptor)

    def _path(self, name: str) -> str:
        folder, leaf = split(name)
        return f"{self._root}/{folder}/{subfolder_of(folder, leaf)}/{leaf}"

    def _open_object(self, name: str) -> int:
        try:
            return os.open(self._path(name), _READ | self._no_atime)
        except OSError as error:
            if error.errno in _NO_SUCH_FILE:
                raise Missing(f"no object {name}") from None
            if error.errno != errno.EPERM:
                raise
        # Only a file's owner may spare it the write of an access time.
        self._no_atime = 0
        return os.open(self._path(name), _READ)

    def _open_folder(self, folder: str, subfolder: str, root: int | None = None) -> int:
        """Follows no symlink below the root, so a backend can't aim a write at other files.

        A put gives the open root, and then the subfolder is made if need be.
        """
        create = root is not None
        top = os.open(folder if create else f"{self._root}/{folder}", _FOLDER, dir_fd=root)
        if not subfolder:
            return top
        try:
            # One that merely exists may be another thread's, made but not yet synced.
            if not create or subfolder in self._durable_subfolders:
                try:
                    return os.open(subfolder, _FOLDER, dir_fd=top)
                except FileNotFoundError:
                    if not create:
                        raise
                    self._durable_subfolders.clear()
            make_folder(subfolder, top)
            durable_write.sync_folder(top)
            self._durable_subfolders.add(subfolder)
            return os.open(subfolder, _FOLDER, dir_fd=top)
        finally:
            os.close(top)

    def _subfolders(self, folder: str) -> list[str]:
        if folder != FANNED:
            return [""]
        try:
            return [name for name in _folders_in(f"{self._root}/{folder}") if len(name) == 1]
        except FileNotFoundError:
            raise Missing(f"no folder {folder}") from None

    def _scan(self, folder: str, subfolder: str, wanted: Callable[[str], object]) -> Iterator[str]:
        try:
            entries = os.scandir(f"{self._root}/{folder}/{subfolder}")
        except FileNotFoundError:
            raise Missing(f"no folder {folder}") from None
        with entries:
            for entry in entries:
                if wanted(entry.name) and entry.is_file(follow_symlinks=False):
                    yield entry.name


def _content(root: int, witness: Witness) -> bytes | None:
    folder, leaf = split(witness.name)
    try:
        file = os.open(f"{folder}/{subfolder_of(folder, leaf)}/{leaf}", _READ, dir_fd=root)
    except OSError as error:
        if error.errno in _NO_SUCH_FILE:
            return None
        raise
    try:
        return os.pread(file, witness.LENGTH, 0)
    except OSError as error:
        if error.errno in (errno.EISDIR, errno.ESPIPE):
            return None  # as for `get`, only a regular file is an object
        raise
    finally:
        os.close(file)


def _folders_in(path: str) -> list[str]:
    with os.scandir(path) as entries:
        return [e.name for e in entries if is_word(e.name) and e.is_dir(follow_symlinks=False)]


def _read(file: int, offset: int, length: int) -> bytes:
    parts = []
    while length > 0 and (part := os.pread(file, length, offset)):
        parts.append(part)
        offset += len(part)
        length -= len(part)
    return b"".join(parts)
