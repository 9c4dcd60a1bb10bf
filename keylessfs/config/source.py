"""The config as a file: its encoding, its line ends, and writing it without a moment of risk."""

import codecs
import errno
import os
import re
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from keylessfs.config.model import ConfigError

MAX_SIZE = 2**20
# The UTF-32 mark starts with the UTF-16 one, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True, slots=True)
class Source:
    """A config's text, and what it takes to save it again as its author's editor did."""

    text: str
    """With plain line ends. Bytes that are not UTF-8 are kept as lone surrogates."""
    encoding: str = "utf-8"
    mark: bytes = b""
    newline: str = "\n"

    def encode(self) -> bytes:
        text = self.text.replace("\n", self.newline)
        return self.mark + text.encode(self.encoding, "surrogateescape")


def read(path: Path) -> Source:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SIZE + 1)
    except FileNotFoundError:
        raise ConfigError(
            f"{path}: no such config; check the path, or make one with `keylessfs init`"
        ) from None
    except IsADirectoryError:
        raise ConfigError(f"{path} is a directory; give the volume's TOML file") from None
    except OSError as error:
        raise ConfigError(f"{path}: can't read the config: {error.strerror}") from error
    if len(data) > MAX_SIZE:
        raise ConfigError(f"{path} is over 1 MiB, so it is no config; give the volume's TOML file")
    mark = next((mark for mark in _MARKS if data.startswith(mark)), b"")
    encoding = _MARKS.get(mark) or _unmarked_encoding(data)
    try:
        text = data[len(mark) :].decode(
            encoding, "surrogateescape" if encoding == "utf-8" else "strict"
        )
    except UnicodeDecodeError:
        raise ConfigError(f"{path} is not valid {encoding} text; save it as UTF-8") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ConfigError(f"{path} is not text; give the volume's TOML file, saved as UTF-8")
    line_end = re.compile(r"\r*\n|\r")
    first = line_end.search(text)
    return Source(line_end.sub("\n", text), encoding, mark, first[0] if first else "\n")


def _unmarked_encoding(data: bytes) -> str:
    # TOML starts with an ASCII character, half of which is zero in UTF-16.
    if data[1:2] == b"\0":
        return "utf-16-le"
    return "utf-16-be" if data[:1] == b"\0" else "utf-8"


def create(path: Path, source: Source) -> None:
    with _staged(path, source) as staged:
        try:
            os.link(staged, path)
        except OSError as error:
            if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
                raise
            # FAT has no hard links: claim the name, then replace the empty claim.
            path.touch(exist_ok=False)
            staged.replace(path)


def overwrite(path: Path, source: Source) -> None:
    target = path.resolve()
    with _staged(target, source, like=target) as staged:
        staged.replace(target)


@contextmanager
def _staged(path: Path, source: Source, like: Path | None = None) -> Iterator[Path]:
    """A durable copy beside `path`, for the caller to put in its place."""
    staged = path.with_name(f".keylessfs-{secrets.token_hex(8)}.tmp")
    try:
        try:
            with staged.open("xb") as file:
                if like:
                    _copy_access(like.stat(), file.fileno())
                file.write(source.encode())
                file.flush()
                os.fsync(file.fileno())
            yield staged
        finally:
            staged.unlink(missing_ok=True)
        folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except FileExistsError:
        raise ConfigError(f"{path} exists, and is never overwritten; choose another name") from None
    except OSError as error:
        raise ConfigError(
            f"{path}: can't write the config: {error.strerror}; check the folder {path.parent}"
        ) from error


def _copy_access(old: os.stat_result, descriptor: int) -> None:
    new = os.fstat(descriptor)
    # Under sudo, the owner would otherwise lose their own config.
    if os.geteuid() == 0 and (new.st_uid, new.st_gid) != (old.st_uid, old.st_gid):
        os.fchown(descriptor, old.st_uid, old.st_gid)
    elif new.st_gid != old.st_gid and old.st_gid in os.getgroups():
        os.fchown(descriptor, -1, old.st_gid)
    if new.st_mode != old.st_mode:
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
