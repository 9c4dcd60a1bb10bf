"""A scheme on its own, as `keylessfs.scheme` offers it: shares that carry all they need.

A share is its part of the header, which is secret-shared, followed by its chunks. The header
holds the payload's size and the random keys. The payload is a check, the data and padding.
"""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np
import zstandard
from blake3 import blake3

from keylessfs import schemes
from keylessfs.errors import UsageError
from keylessfs.schemes.base import KEY_SIZE, Bytes, DecodeError, Scheme

_SIZE = 8
_CHECK = 16


class Sharing:
    """Bytes to shares and back. Safe to use from several threads."""

    def __init__(self, scheme: Scheme, *, keyed: bool) -> None:
        """Unless `keyed` by its user, a scheme that needs a master key gets a random one."""
        traits = scheme.traits
        self._master_key = os.urandom(KEY_SIZE) if traits.master_key and not keyed else b""
        self._scheme = _with_key(scheme, self._master_key) if self._master_key else scheme
        self._key_size = KEY_SIZE if traits.object_key else 0
        header = bytes(_SIZE + self._key_size + len(self._master_key))
        self._header_size = len(scheme.split_secret(header)[0])

    @property
    def name(self) -> str:
        return self._scheme.name

    @property
    def shares(self) -> int:
        return self._scheme.shares

    @property
    def threshold(self) -> int:
        """Any this many shares give the data back."""
        return self._scheme.threshold

    @property
    def options(self) -> Mapping[str, str]:
        """Every option, defaults included."""
        return MappingProxyType(self._scheme.options)

    @property
    def secrecy(self) -> str:
        """One sentence on what is protected and what leaks."""
        return self._scheme.traits.secrecy

    def __repr__(self) -> str:
        options = "".join(f", {key}={value!r}" for key, value in self.options.items())
        counts = f"shares={self.shares}, threshold={self.threshold}"
        return f"keylessfs.scheme({self.name!r}, {counts}{options})"

    def encode(self, data: Bytes) -> list[bytes]:
        """The shares of `data`, all of one length."""
        scheme = self._scheme
        content = _bytes(data, "the data")
        if scheme.traits.compression == "always":
            content = memoryview(zstandard.compress(content, 1))
        size = _CHECK + len(content)
        geometry = scheme.geometry(size)
        fill = os.urandom if scheme.traits.random_padding else bytes
        padding = fill(geometry.stripes * geometry.stripe - size)
        key = os.urandom(self._key_size)
        out = np.empty((self.shares, geometry.stripes, geometry.chunk), np.uint8)
        scheme.encode_stripes(
            b"".join([self._check(content), content, padding]), geometry, key, out
        )
        headers = scheme.split_secret(size.to_bytes(_SIZE, "little") + key + self._master_key)
        return [header + rows.data for header, rows in zip(headers, out, strict=True)]

    def decode(self, shares: Sequence[Bytes | None]) -> bytes:
        """The data, from the shares in their order, with None for each that is missing."""
        scheme, start = self._scheme, self._header_size
        present = scheme.correct(self._alike(shares))
        header = scheme.combine_secret({i: bytes(share[:start]) for i, share in present.items()})
        size, keys = int.from_bytes(header[:_SIZE], "little"), header[_SIZE:]
        key, master_key = keys[: self._key_size], keys[self._key_size :][: len(self._master_key)]
        geometry = scheme.geometry(max(size, _CHECK))
        length = start + geometry.stripes * geometry.chunk
        if size < _CHECK or any(len(share) != length for share in present.values()):
            raise self._mismatch()
        if master_key != self._master_key:
            scheme = _with_key(scheme, master_key)
        rows = {
            index: np.frombuffer(share, np.uint8, offset=start).reshape(geometry.stripes, -1)
            for index, share in present.items()
        }
        payload = memoryview(scheme.decode_stripes(rows, geometry, key, 0))
        content = payload[_CHECK:size]
        if payload[:_CHECK] != self._check(content):
            raise self._mismatch()
        if scheme.traits.compression == "always":
            return zstandard.decompress(content)
        return bytes(content)

    def _check(self, content: memoryview) -> bytes:
        """Turns a wrong share into an error. It is coded like the data, so it leaks no more."""
        if self._scheme.traits.cipher:
            return len(content).to_bytes(_CHECK, "little")
        return blake3(content).digest(_CHECK)

    def _alike(self, shares: Sequence[Bytes | None]) -> dict[int, Bytes]:
        """The shares of the commonest length. Any other is wrong, and counts as missing."""
        if len(shares) != self.shares:
            raise UsageError(
                f"decode takes a list of {self.shares} shares, not {len(shares)}: "
                "put None in the place of each that is missing"
            )
        given = {i: _bytes(s, f"share {i}") for i, s in enumerate(shares) if s is not None}
        lengths = Counter(len(share) for share in given.values() if len(share) > self._header_size)
        length = max(lengths, key=lengths.__getitem__, default=None)
        alike: dict[int, Bytes] = {i: share for i, share in given.items() if len(share) == length}
        if len(alike) < self.threshold:
            odd = len(given) - len(alike)
            raise DecodeError(
                f"{len(alike)} shares are left, and {self.threshold} are needed"
                + (f"; {odd} more have the wrong length" if odd else "")
            )
        return alike

    def _mismatch(self) -> DecodeError:
        return DecodeError(
            f"these shares don't decode under {self!r}: "
            "one is altered or out of place, or the key or the parameters are not theirs"
        )


def _with_key(scheme: Scheme, key: bytes) -> Scheme:
    return schemes.create(scheme.name, scheme.shares, scheme.threshold, scheme.options, key)


def _bytes(value: Bytes, what: str) -> memoryview:
    try:
        view = memoryview(value)
    except TypeError:
        raise UsageError(f"{what} must be bytes, not {type(value).__name__}") from None
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
