"""What can be said of locations before any backend is used."""

import os
import re
from pathlib import PurePosixPath
from urllib.parse import urlsplit

from keylessfs.backends.base import BackendError, Location
from keylessfs.backends.directory.durable_write import sync_folder


def is_bucket(location: Location) -> bool:
    return location.url.startswith("s3://")


def bucket_and_prefix(location: Location) -> tuple[str, str]:
    """The prefix is empty or ends in a slash."""
    bucket, _, prefix = location.url.removeprefix("s3://").partition("/")
    prefix = prefix.strip("/")
    return bucket, prefix and prefix + "/"


def create(location: Location) -> None:
    """Make a directory backend's root, durably. A bucket is its owner's to create."""
    if is_bucket(location):
        return
    try:
        if location.mountpoint and not is_mount_point(location.url):
            raise BackendError(f"{location.url} is not mounted")
        _make_folders(os.path.normpath(location.url))
    except FileExistsError as error:
        raise BackendError(f"{error.filename} is not a directory") from error
    except OSError as error:
        raise BackendError(f"cannot create {location.url}: {error.strerror}") from error


def is_mount_point(path: str) -> bool:
    """Unlike `os.path.ismount`, this follows a symlink and knows a bind mount."""
    try:
        if os.stat(path).st_dev != os.stat(path + "/..").st_dev:
            return True
    except (FileNotFoundError, NotADirectoryError):
        return False
    real = PurePosixPath(os.path.realpath(path))
    return any(point == real for _, _, point in _mounts())


def overlap(one: Location, other: Location) -> bool:
    """Whether two locations are one place, or one lies inside the other."""
    if is_bucket(one) != is_bucket(other):
        return False
    if is_bucket(one):
        return _nested(_bucket_place(one), _bucket_place(other))
    first, second = (PurePosixPath(os.path.realpath(each.url)) for each in (one, other))
    return _nested(first.parts, second.parts) or _nested(_disk_place(first), _disk_place(second))


def _make_folders(path: str) -> None:
    if os.path.isdir(path):
        return
    parent = os.path.dirname(path)
    if not os.path.exists(parent):
        _make_folders(parent)
    os.mkdir(path, 0o700)
    descriptor = os.open(parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        sync_folder(descriptor)
    finally:
        os.close(descriptor)


def _nested(one: tuple[str, ...], other: tuple[str, ...]) -> bool:
    return one[: len(other)] == other[: len(one)]


def _bucket_place(location: Location) -> tuple[str, ...]:
    endpoint = urlsplit(location.endpoint or "https://s3.amazonaws.com")
    host = endpoint.netloc.lower().removesuffix(":443").removesuffix(":80")
    if host.endswith(".amazonaws.com"):
        # A bucket's name means the same bucket in every region.
        host = "amazonaws.com"
    host = re.sub(r"^localhost(?=:|$)", "127.0.0.1", host)
    bucket, prefix = bucket_and_prefix(location)
    return (host, *f"{endpoint.path}/{bucket}/{prefix}".strip("/").split("/"))


def _disk_place(path: PurePosixPath) -> tuple[str, ...]:
    """The device, then the path from that filesystem's own root, which no bind mount changes."""
    place = ("", *path.parts)
    covering = PurePosixPath("/")
    for device, root, point in _mounts():
        # The deepest mount holds the path, and of two at one point the later.
        if path.is_relative_to(point) and point.is_relative_to(covering):
            covering = point
            place = (device, *(root / path.relative_to(point)).parts)
    return place


def _mounts() -> list[tuple[str, PurePosixPath, PurePosixPath]]:
    """Each mount's device, its root within that device, and its mount point."""
    try:
        with open("/proc/self/mountinfo", "rb") as table:
            rows = [line.split(b" ") for line in table]
    except FileNotFoundError:
        return []
    return [(row[2].decode(), _unescape(row[3]), _unescape(row[4])) for row in rows]


def _unescape(field: bytes) -> PurePosixPath:
    plain = re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field)
    return PurePosixPath(os.fsdecode(plain))
