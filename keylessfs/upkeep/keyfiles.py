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
        with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        raise Error(f"can't write {path}: {error.strerror}") from None
