"""What a machine with only the public key stores: a tree as a list of steps, cut into parcels.

The parcels of one put have its random id for their epoch. Parcel i has the number 2i, and the
last one 2i + 1, so a listing alone tells whether a put is finished.
"""

import msgspec

from keylessfs.store.secret import derive

PARCEL_SIZE = 4 << 20
"""The most that a parcel's steps take before compression."""
TOP = b"top"
"""What the steps call the file or directory that was put."""
STAMP_SIZE = 8
DEEPEST = 4096
"""The most names in a path that a receiver takes."""


def stamp(generation: bytes) -> bytes:
    """The end of each parcel's nonce: which anchors its sender went by."""
    return derive("inbox generation", generation)[:STAMP_SIZE]


class Attributes(msgspec.Struct, array_like=True):
    mode: int
    atime: int
    mtime: int
    size: int
    xattrs: dict[bytes, bytes]


class _Step(msgspec.Struct, array_like=True):
    def __repr__(self) -> str:
        return "<step>"


class Address(_Step, tag=0):
    """The first step. As with cp, it goes below `path` as `name` if `path` is a directory."""

    path: list[bytes]
    name: bytes
    into: bool
    """Whether `path` is to be a directory if it does not exist."""


class Enter(_Step, tag=1):
    """Make a directory, in which the steps up to its `Leave` happen."""

    name: bytes


class Leave(_Step, tag=2):
    attributes: Attributes


class Begin(_Step, tag=3):
    """Make a file, which the steps up to its `End` fill."""

    name: bytes


class Data(_Step, tag=4):
    offset: int
    data: bytes


class End(_Step, tag=5):
    attributes: Attributes | None
    """None if the sender could not read the file, which is then left out."""


class Special(_Step, tag=6):
    name: bytes
    attributes: Attributes
    target: bytes


class HardLink(_Step, tag=7):
    name: bytes
    origin: list[bytes]
    """A path that starts with `TOP`."""


Step = Address | Enter | Leave | Begin | Data | End | Special | HardLink
