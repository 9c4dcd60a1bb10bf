"""Where shares are kept: a directory, an S3 bucket or memory, behind one interface."""

from keylessfs.backends.base import (
    Backend,
    BackendError,
    Bytes,
    Full,
    Location,
    Missing,
    Space,
    Transient,
)
from keylessfs.backends.directory import DirectoryBackend
from keylessfs.backends.places import create, is_bucket, is_mount_point, overlap

__all__ = [
    "Backend",
    "BackendError",
    "Bytes",
    "Full",
    "Location",
    "Missing",
    "Space",
    "Transient",
    "connect",
    "create",
    "is_bucket",
    "is_mount_point",
    "overlap",
]


def connect(location: Location) -> Backend:
    """The backend at a location. Nothing is asked of it until its first call."""
    if is_bucket(location):
        raise BackendError("this build has no S3 support")
    return DirectoryBackend(location)
