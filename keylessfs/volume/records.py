"""The stored records of a volume: commits, and what the catalog holds."""

import builtins
import struct
from datetime import UTC, datetime
from functools import lru_cache

import msgspec

from keylessfs.store.errors import Damaged
from keylessfs.store.records import Layout, ObjectId, ObjectRef, UploadedRef, decode

ANCESTRY = "ancestry"
OPEN_FILES = "claims"
UPLOADS = "uploads"
WRITE_FEATURES = frozenset([ANCESTRY, OPEN_FILES, UPLOADS])
GRANULE = 1024
"""gc keeps or drops a pack's bytes in runs of this many."""
CLAIMS = b"c", b"d"
REVOKED = b"f"
"""The highest epoch of which gc may have deleted objects that it could not place."""
TAKEN = b"i", b"j"
PACKS = b"p", b"q"
EPOCHS = b"q", b"r"
SNAPSHOTS = b"s", b"t"
HOLDINGS = b"t", b"u"
HOLDING = struct.Struct(">cQQ")
"""The key of a note on two snapshots that follow each other, by their times."""
NODE_POINTER = struct.Struct(">QII")
"""A node of the file tree: pack, offset, length."""


class Coding(msgspec.Struct, frozen=True, array_like=True):
    """A layout that the volume has objects in."""

    layout: Layout
    generation: bytes
    """Of the anchors that its members hold."""
    shared_key: bytes = b""
    consent: bytes = b""
    """For a layout that drops a key file: proof that the key's holder chose it."""

    def __repr__(self) -> str:
        return f"<layout {self.layout.id}>"


class Debt(msgspec.Struct, frozen=True, array_like=True):
    """What one member is owed."""

    shares: int
    first_pack: int
    last_commit: int
    """A member that has lost this commit has lost more than the debt says."""

    def plus(self, other: "Debt | None") -> "Debt":
        if other is None:
            return self
        return Debt(
            self.shares + other.shares,
            min(self.first_pack, other.first_pack),
            min(self.last_commit, other.last_commit),
        )


class Usage(msgspec.Struct, array_like=True):
    """Counts that the file tree keeps, so that `df` needs no scan."""

    next_inode: int = 1
    inodes: int = 0
    bytes: int = 0
    garbage: int = 0
    """About how much has died since the last gc."""

    @property
    def ceiling(self) -> "builtins.bytes":
        """Above every key of the file tree, since each begins with its inode's number."""
        return self.next_inode.to_bytes(8)


class Shape(msgspec.Struct, frozen=True, array_like=True):
    """Where the volume lives."""

    codings: tuple[Coding, ...]
    """New objects go to the last. There are more only during a reshape."""
    places: dict[int, str]
    write_features: tuple[str, ...] = ()
    """A version that does not know one of these may read the volume, but not write to it."""
    mount_points: tuple[str, ...] = ()
    """The places that are mount points, which a config of bare paths does not say."""
    former: tuple[str, ...] = ()
    """The last places to have left. A config that lists one is out of date."""

    @property
    def has_key_file(self) -> bool:
        return any(coding.layout.key_check for coding in self.codings)

    @property
    def layouts(self) -> list[Layout]:
        return [coding.layout for coding in self.codings]

    @property
    def floors(self) -> dict[int, bytes]:
        """The oldest generation of anchor that each member should hold."""
        return {x: each.generation for each in self.codings[::-1] for x in each.layout.members}


class Tail(msgspec.Struct, frozen=True, array_like=True):
    """Bytes of the open pack, which no object holds yet."""

    pack: int
    offset: int = 0
    data: bytes = b""


class Span(msgspec.Struct, frozen=True, array_like=True, order=True):
    """A commit with those that it builds on."""

    epoch: int
    base: int
    head: int

    @classmethod
    def of(cls, chain: list[ObjectId]) -> "Span":
        return cls(chain[-1].epoch, chain[0].number, chain[-1].number)

    def holds(self, commit: ObjectId) -> bool:
        return commit.epoch == self.epoch and self.base <= commit.number <= self.head


class Lineage(msgspec.Struct, frozen=True, array_like=True):
    """What a commit says of history. The catalog has the rest: an `Epoch` for each before it."""

    origin: tuple[int, int]
    """The epoch and number of the last commit without ancestry. All up to it are ancestors."""
    strays: dict[int, int] = {}
    """When each epoch was first seen to have objects outside the ancestry."""
    forks: tuple[int, ...] = ()
    """The epochs of forks that are known to have been acknowledged."""
    began: int = 0
    """When the commit's writer opened the volume, by its own clock."""
    restored: tuple[int, int] = (0, 0)
    """The epoch and number of the last commit that went back to a snapshot."""
    salvaged: tuple[int, int] = (0, 0)
    """Likewise of the last that gave up what could not be read."""


class Epoch(msgspec.Struct, frozen=True, array_like=True):
    """The last commit of an earlier epoch that is an ancestor, or zeros if none is."""

    commit: int = 0
    next_pack: int = 0
    next_inode: int = 0
    time: int = 0
    closed: bool = False
    """Whether what it stored beyond that commit is known to be of no use."""
    absorbed: bool = False
    """Whether that commit was a fork, so that the file tree does not build on it."""
    began: int = 0


class Commit(msgspec.Struct, frozen=True, array_like=True):
    """A checkpoint, which has the roots, or changes to the commit numbered one less."""

    base: int
    """The number of the checkpoint that it builds on, or its own."""
    time: int
    shape: Shape
    usage: Usage
    owed: dict[int, Debt]
    tail: Tail
    roots: tuple[bytes, bytes] | None = None
    files: list[tuple[bytes, bytes | None]] = []
    catalog: list[tuple[bytes, bytes | None]] = []
    lineage: Lineage | None = None
    whole: tuple[Span, ...] = ()
    """The last commit that every member held whole, and any since of which that is not known."""

    def __repr__(self) -> str:
        return "<commit>"


class Pack(msgspec.Struct, frozen=True, array_like=True):
    """Where a pack is. Pointers name it by number, so moving it rewrites none of them."""

    ref: ObjectRef
    length: int
    kept: bytes = b""
    """After gc, a little-endian bitmap of the granules that are left, stored end to end."""

    def position(self, offset: int, length: int) -> int:
        if self.kept:
            first, last = offset // GRANULE, (offset + length - 1) // GRANULE
            kept, run = (
                int.from_bytes(self.kept, "little"),
                granules(0, (last - first + 1) * GRANULE),
            )
            if kept >> first & run != run:
                raise Damaged(f"a pointer leads to a part of {self.ref} that was collected")
            offset += ((kept & (1 << first) - 1).bit_count() - first) * GRANULE
        if offset + length > self.length:
            raise Damaged(f"a pointer reaches outside {self.ref}")
        return offset


class Snapshot(msgspec.Struct, frozen=True, array_like=True):
    time: int
    root: bytes
    inodes: int
    bytes: int
    automatic: bool = False
    """Whether it was made without a name, so that prune may delete it."""

    def is_same(self, other: "Snapshot") -> bool:
        """gc gives a snapshot a new root when it moves its data."""
        return msgspec.structs.replace(other, root=self.root) == self


def granules(offset: int, length: int) -> int:
    """A bitmap of the granules that a range touches."""
    return (1 << (offset + length + GRANULE - 1) // GRANULE) - (1 << offset // GRANULE)


def pack_key(number: int) -> bytes:
    return PACKS[0] + number.to_bytes(8)


def epoch_key(epoch: int) -> bytes:
    # Newest first, and so in the same leaf as the newest packs, which a commit rewrites anyway.
    return EPOCHS[0] + (epoch ^ (1 << 64) - 1).to_bytes(8)


def snapshot_key(name: str) -> bytes:
    return SNAPSHOTS[0] + name.encode(errors="surrogateescape")


class _UploadedPack(Pack, frozen=True, array_like=True):
    ref: UploadedRef


def decode_pack(value: bytes) -> Pack:
    uploaded = value[1:2] == b"\x95"  # its reference is an array of five
    return decode(value, _UploadedPack if uploaded else Pack)


parse_pack = lru_cache(1024)(decode_pack)


def moment(nanoseconds: int) -> str:
    return datetime.fromtimestamp(nanoseconds // 10**9, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
