"""Where shares are kept: a directory, an S3 bucket or memory, behind one interface."""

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
from keylessfs.backends.locations import create, is_bucket, is_mount_point, overlap
from keylessfs.backends.selftest import prove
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
    "is_bucket",
    "is_mount_point",
    "overlap",
    "prove",
]


def connect(location: Location) -> Backend:
    """The backend at a location. Nothing is asked of it until its first call."""
    if is_bucket(location):
        # Importing the S3 libraries takes longer than opening a volume on directories.
        from keylessfs.backends.s3.bucket import S3Backend

        return Retrying(S3Backend(location))
    return DirectoryBackend(location)
