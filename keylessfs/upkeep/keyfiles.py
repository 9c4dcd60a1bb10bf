"""The key files that a few schemes can use in place of a key shared among the backends."""

import os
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
    """Durably, and never over another file: the volume is lost with its key."""
    try:
        file = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            _fill(file, content, path.parent)
        except BaseException:
            path.unlink()  # or the next init would build on a key that a power cut can take
            raise
    except OSError as error:
        raise Error(f"can't write {path}: {error.strerror}") from None


def _fill(descriptor: int, content: bytes, parent: Path) -> None:
    with open(descriptor, "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(descriptor)
    folder = os.open(parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
