"""Where shares are kept: a directory, a bucket, an SFTP server, an rclone remote or memory."""

from keylessfs.backends.base import (
    Backend,
    BackendError,
    Bytes,
    Full,
    Location,
    Missing,
    Space,
    Swapped,
    Transient,
    Witness,
)
from keylessfs.backends.directory.backend import DirectoryBackend
from keylessfs.backends.locations import create, is_bucket, is_mount_point, is_remote, kind, overlap
from keylessfs.backends.selftest import establish, prove, same_storage
from keylessfs.backends.wrappers.retry import Retrying

__all__ = [
    "Backend",
    "BackendError",
    "Bytes",
    "Full",
    "Location",
    "Missing",
    "Space",
    "Swapped",
    "Transient",
    "Witness",
    "connect",
    "create",
    "establish",
    "is_bucket",
    "is_mount_point",
    "is_remote",
    "kind",
    "overlap",
    "prove",
    "same_storage",
]


def connect(location: Location) -> Backend:
    """The backend at a location. Nothing is asked of it until its first call."""
    if is_bucket(location):
        # Importing the S3 libraries takes longer than opening a volume on directories.
        from keylessfs.backends.s3.bucket import S3Backend

        return Retrying(S3Backend(location))
    if kind(location) == "sftp":
        from keylessfs.backends.sftp.backend import SftpBackend

        return Retrying(SftpBackend(location))
    if kind(location) == "rclone":
        from keylessfs.backends.rclone.backend import RcloneBackend

        return Retrying(RcloneBackend(location))
    return DirectoryBackend(location)
