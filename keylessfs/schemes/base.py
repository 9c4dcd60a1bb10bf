"""What every scheme offers to the layers above it.

An object's payload is cut into stripes, and each stripe becomes one chunk of every share.
Stripes are coded independently, so a range of the payload needs only a range of the shares.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from keylessfs.errors import UsageError
from keylessfs.schemes import shamir
from keylessfs.schemes.errors import DecodeError as DecodeError

Bytes = bytes | bytearray | memoryview
Rows = NDArray[np.uint8]
"""Chunks of one share, one row a stripe, in C order and perhaps read-only.

A row may be longer than a chunk, by a multiple of 8 bytes. The rest of it belongs to the caller.
"""

KEY_SIZE = 32
MAX_SHARES = 64


@dataclass(frozen=True, slots=True)
class Geometry:
    """How a payload of one size is cut. Part of the stored format."""

    stripes: int
    stripe: int
    """Bytes of payload in a stripe. The last one is filled up with padding."""
    chunk: int
    """Bytes that a stripe adds to each share: a multiple of 8."""


@dataclass(frozen=True, slots=True)
class Resilience:
    """How many backends may be read, lie and be lost, all at once."""

    c: int
    d: int
    e: int


@dataclass(frozen=True, slots=True)
class Traits:
    """All that other layers may know about a scheme. They never ask for its name."""

    overhead: float
    """Bytes stored for each byte of payload."""
    privacy: int
    """The most backends that together learn nothing."""
    secrecy: str
    """One sentence on what is protected and what leaks."""
    weak: bool = False
    """Whether a volume needs `allow_weak`."""
    cipher: bool = False
    """Whether the shares say nothing without the object's key, which also authenticates them."""
    object_key: bool = False
    """Whether each object needs a fresh random key. If not, that key is empty."""
    master_key: bool = False
    """Whether the scheme can't work without a long-lived key of its own."""
    systematic: bool = False
    """Whether `open_chunk` works: share i < threshold holds the i-th part of each stripe."""
    rotates: bool = True
    """Whether any backend may hold any share."""
    compression: Literal["optional", "never", "always"] = "optional"
    random_padding: bool = False
    """Whether padding must look like data."""


class Scheme(ABC):
    """Bytes to shares and back, with no I/O. Every method may be called from any thread."""

    name: str
    shares: int
    threshold: int
    """Any this many shares give the payload back."""
    options: Mapping[str, str]
    """Every option, defaults included, as `create` takes them. Public: never a key or a path."""
    traits: Traits
    encodes_in_parts = False
    """Whether `encode_part` takes fewer than all stripes."""

    @abstractmethod
    def geometry(self, size: int) -> Geometry:
        """Cut `size` > 0 bytes into chunks of about 16 KiB, or one smaller stripe."""

    @abstractmethod
    def encode_stripes(self, payload: Bytes, geometry: Geometry, key: bytes, out: Rows) -> None:
        """Code `stripes * stripe` bytes into `out`, of shape (shares, stripes, row).

        Each share is in C order, but there may be gaps between the shares.
        """

    def encode_part(
        self, payload: Bytes, geometry: Geometry, key: bytes, stripes: range, out: Rows
    ) -> None:
        """As `encode_stripes`, of the same payload, but `out` has only the rows of `stripes`."""
        if stripes != range(geometry.stripes):
            raise ValueError(f"{self.name} codes all the stripes of a payload at once")
        self.encode_stripes(payload, geometry, key, out)

    @abstractmethod
    def decode_stripes(
        self, shares: Mapping[int, Rows], geometry: Geometry, key: bytes, first: int
    ) -> Bytes:
        """The payload of consecutive stripes from number `first`, given `threshold` shares."""

    @abstractmethod
    def repair_stripes(
        self,
        shares: Mapping[int, Rows],
        wanted: Sequence[int],
        geometry: Geometry,
        key: bytes,
        first: int,
        out: Rows,
    ) -> None:
        """Rebuild the `wanted` shares into `out`, of shape (len(wanted), rows, row).

        `shares` holds at least what `repair_sources` asked for. Nothing is decrypted.
        """

    def repair_sources(self, wanted: Sequence[int], available: Sequence[int]) -> list[int]:
        """The fewest of `available`, earlier ones first, that rebuild `wanted`."""
        if len(available) < self.threshold:
            raise DecodeError(f"{len(available)} shares are left, and {self.threshold} are needed")
        return list(available[: self.threshold])

    def open_chunk(self, chunk: Bytes, key: bytes, stripe: int, share: int) -> bytes:
        """Check and decrypt one chunk alone: `stripe // threshold` bytes of the payload."""
        raise DecodeError(f"a share of {self.name} says nothing by itself")

    def public_key(self) -> bytes:
        """What `create` takes as `public_key`, to give a scheme that encodes and can't decode."""
        raise UsageError(f"{self.name} has no public key: use safe, with the option noise=t")

    # The rest serves `keylessfs.scheme`, whose shares have no store to tag them or keep their key.

    def split_secret(self, secret: bytes) -> list[bytes]:
        """Share a few bytes, such as a key, with perfect secrecy."""
        return shamir.split(secret, self.shares, self.threshold)

    def combine_secret(self, shares: Mapping[int, bytes]) -> bytes:
        """The secret, perhaps followed by zeros, from at least `threshold` of its shares."""
        return shamir.recover(shares, self.threshold)

    def correct(self, shares: Mapping[int, Bytes]) -> Mapping[int, Bytes]:
        """At least `threshold` shares, with such errors put right as the code can find alone."""
        return shares
