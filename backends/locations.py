"""What can be said of locations before any backend is used."""

import os
import re
from pathlib import PurePosixPath
from urllib.parse import urlsplit

from keylessfs.backends import mounts
from keylessfs.backends.base import BackendError, Location
from keylessfs.backends.directory.durable_write import sync_folder
from keylessfs.backends.rclone import address as rclone_address
from keylessfs.backends.sftp import address as sftp_address


def kind(location: Location) -> str:
    """One of `directory`, `s3`, `sftp` and `rclone`."""
    scheme = re.match(r"(s3|sftp)(?=://)|rclone(?=:)", location.url)
    return scheme[0] if scheme else "directory"


def is_remote(location: Location) -> bool:
    """Any backend but a directory, even one on this machine."""
    return kind(location) != "directory"


def is_bucket(location: Location) -> bool:
    return location.url.startswith("s3://")


def bucket_and_prefix(location: Location) -> tuple[str, str]:
    """The prefix is empty or ends in a slash."""
    bucket, _, prefix = location.url.removeprefix("s3://").partition("/")
    prefix = prefix.strip("/")
    return bucket, prefix and prefix + "/"


def create(location: Location) -> None:
    """Make a directory backend's root, durably."""
    if is_remote(location):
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
    return any(mount.point == real for mount in mounts.table())


def overlap(one: Location, other: Location) -> bool:
    """Whether two locations are one place, or one lies inside the other."""
    if kind(one) != kind(other):
        return False
    if is_remote(one):
        place = {"s3": _bucket_place, "sftp": _sftp_place, "rclone": _rclone_place}[kind(one)]
        return _nested(place(one), place(other))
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


def _sftp_place(location: Location) -> tuple[str, ...]:
    address = sftp_address.parse(location.url)
    # Some servers give each user a root of their own, so users are told apart by trial.
    server = address.host.lower(), str(address.port or ""), address.user or ""
    return (*server, location.ssh_command or "", *address.parts)


def _rclone_place(location: Location) -> tuple[str, ...]:
    address = rclone_address.parse(location.url)
    return (address.remote, *filter(None, address.path.split("/")))


def _disk_place(path: PurePosixPath) -> tuple[str, ...]:
    """The device, then the path from that filesystem's own root, which no bind mount changes."""
    if mount := mounts.holding(path):
        return (mount.device, *(mount.root / path.relative_to(mount.point)).parts)
    return ("", *path.parts)
