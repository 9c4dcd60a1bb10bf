"""The stored records that say which object is meant, and how it was coded."""

from enum import IntEnum
from typing import TypeVar

import msgspec

from keylessfs.backends import Bytes
from keylessfs.store.errors import Damaged

T = TypeVar("T")

ANCHORS, LEASES, COMMITS, DATA, INBOX = FOLDERS = ("anchors", "leases", "commits", "data", "inbox")
NONCE_SIZE = 16
FINGERPRINT_SIZE = 16
SALT_SIZE = 24
_SMALLEST = 4096
_STEP = 128 << 10


class Kind(IntEnum):
    PACK = 1
    NODE = 2
    COMMIT = 3
    LEASE = 4
    INBOX = 5

    @property
    def folder(self) -> str:
        return {Kind.COMMIT: COMMITS, Kind.LEASE: LEASES, Kind.INBOX: INBOX}.get(self, DATA)


class ObjectId(msgspec.Struct, frozen=True, array_like=True, order=True, gc=False):
    kind: Kind
    epoch: int
    number: int
    nonce: bytes


class ObjectRef(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """All that it takes to read an object."""

    id: ObjectId
    layout: int
    size: int
    key: bytes

    @property
    def number(self) -> int:
        """By which the catalog and the file tree know a pack."""
        return self.id.number

    def __str__(self) -> str:
        return f"{self.id.kind.name.lower()} {self.number}"

    def __repr__(self) -> str:
        return f"<{self}>"


class UploadedRef(ObjectRef, frozen=True, array_like=True, gc=False):
    """Of a pack that was uploaded with no lease, and so before its number was known."""

    entered_as: int

    @property
    def number(self) -> int:
        return self.entered_as

    __repr__ = ObjectRef.__repr__  # which leaves out the key


class Layout(msgspec.Struct, frozen=True, array_like=True):
    """A scheme, and the backends that hold its shares. Nothing here is secret."""

    id: int
    scheme: str
    threshold: int
    options: tuple[tuple[str, str], ...]
    members: tuple[int, ...]
    key_check: bytes = b""
    """The fingerprints of the user's key file and of its public key, where there are such."""

    def is_like(self, other: "Layout") -> bool:
        return msgspec.structs.replace(self, id=other.id) == other

    @property
    def key_salt(self) -> bytes:
        """Follows the first fingerprint, if the key file goes through the password hash."""
        rest = self.key_check[FINGERPRINT_SIZE:]
        return rest[:SALT_SIZE] if len(rest) >= SALT_SIZE else b""


encode = msgspec.msgpack.Encoder().encode


def decode(data: Bytes, record: type[T]) -> T:
    try:
        return msgspec.msgpack.decode(data, type=record)
    except (msgspec.MsgspecError, UnicodeDecodeError, RecursionError) as error:
        # The library's message may quote stored bytes, which must never reach a log.
        raise Damaged(f"a stored record is malformed ({type(error).__name__})") from None


def padded_size(length: int) -> int:
    """The size class of a payload: a power of two up to 128 KiB, then multiples of that."""
    if length > _STEP:
        return -(-length // _STEP) * _STEP
    return max(_SMALLEST, 1 << (length - 1).bit_length())
