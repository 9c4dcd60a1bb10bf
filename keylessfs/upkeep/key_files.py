"""The key files that a few schemes can use in place of a key shared among the backends."""

import errno
import os
import tempfile
from pathlib import Path

from keylessfs.errors import Error
from keylessfs.schemes.base import KEY_SIZE

_LARGEST = 16 << 20


def read(path: Path, what: str) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_LARGEST)
    except OSError as error:
        raise Error(f"can't read the {what} {path}: {error.strerror}") from None


def read_key(path: Path) -> bytes:
    content = read(path, "key file")
    if len(content) == KEY_SIZE:
        return content
    try:
        key = bytes.fromhex(content.decode("utf-8-sig"))
    except ValueError:
        key = b""
    if len(key) != KEY_SIZE:
        raise Error(f"{path} is no key file: that holds {KEY_SIZE} random bytes, raw or in hex")
    return key


def write_new(path: Path, content: bytes) -> None:
    """Durably, whole or not at all, and never over another file: a volume is lost with its key."""
    try:
        descriptor, draft = tempfile.mkstemp(prefix=".keylessfs-", dir=path.parent)
        try:
            with open(descriptor, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(descriptor)
            _publish(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        try:
            _sync_folder(path.parent)
        except BaseException:
            path.unlink()  # or the next init would build on a key that a power cut can take
            raise
    except OSError as error:
        raise Error(f"can't write {path}: {error.strerror}") from None


def _publish(draft: str, path: Path) -> None:
    try:
        os.link(draft, path)
    except OSError as error:
        no_hard_links = error.errno in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS)  # as on FAT
        if not no_hard_links or os.path.lexists(path):
            raise
        os.rename(draft, path)


def _sync_folder(path: Path) -> None:
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
