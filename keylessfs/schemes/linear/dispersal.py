"""The common form of the schemes in which every share is a mix of a stripe's parts and pads."""

import struct
from collections.abc import Mapping, Sequence

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from keylessfs.schemes import pads
from keylessfs.schemes.base import Bytes, DecodeError, Geometry, Rows, Scheme
from keylessfs.schemes.linear.coding import LinearCode, count_rows, cut
from keylessfs.schemes.linear.xor_schedule import parts, skip, strips

_TAG = 16
_nonce = struct.Struct("<Q4x").pack
# Pads and ciphertext are made this many bytes at a time, so that they stay in the cache.
_BATCH = 512 << 10


class Dispersal(Scheme):
    """A stripe, encrypted if `traits.cipher`, is cut into `_parts` chunks and joined by pads."""

    _code: LinearCode
    _parts: int

    def code(self, key: bytes) -> LinearCode:
        """The code of the object with this key. Its inputs are the parts, then the pads."""
        return self._code

    def _cipher(self, key: bytes) -> AESGCM:
        return AESGCM(key)

    def geometry(self, size: int) -> Geometry:
        return cut(size, self._parts, stripe_tag=_TAG if self.traits.cipher else 0)

    def encode_stripes(self, payload: Bytes, geometry: Geometry, key: bytes, out: Rows) -> None:
        code, chunk, stripe = self.code(key), geometry.chunk, geometry.stripe
        inputs = code.generator.shape[1]
        padded = inputs - self._parts
        batch = max(1, min(geometry.stripes, _BATCH // (inputs * chunk)))
        plain, shares = memoryview(payload), strips(out)
        cipher = self._cipher(key) if self.traits.cipher else None
        sealed = np.empty(batch * (stripe + _TAG) if cipher else 0, np.uint8).data
        for first in range(0, geometry.stripes, batch):
            count = min(batch, geometry.stripes - first)
            data = plain[first * stripe : (first + count) * stripe]
            if cipher:
                _encrypt(cipher, data, stripe, first, sealed)
            sources = parts(sealed if cipher else data, self._parts, chunk)
            with pads.fresh(count * padded * chunk) as noise:
                sources += parts(noise, padded, chunk)
                code.encoder.run(sources, skip(shares, first), count, chunk)

    def decode_stripes(
        self, shares: Mapping[int, Rows], geometry: Geometry, key: bytes, first: int
    ) -> Bytes:
        stripes = count_rows(shares, self.shares, self.threshold)
        code, chunk, stripe = self.code(key), geometry.chunk, geometry.stripe
        plain = np.empty(stripes * stripe, np.uint8).data
        if not self.traits.cipher:
            code.decode(shares, parts(plain, self._parts, chunk), chunk)
            return plain
        decrypt = self._cipher(key).decrypt_into
        batch = max(1, min(stripes, _BATCH // (stripe + _TAG)))
        sealed = np.empty((batch, stripe + _TAG), np.uint8)
        targets = parts(sealed, self._parts, chunk)
        for start in range(0, stripes, batch):
            code.decode(
                {i: rows[start : start + batch] for i, rows in shares.items()}, targets, chunk
            )
            for at in range(start, min(start + batch, stripes)):
                target = plain[at * stripe : (at + 1) * stripe]
                try:
                    decrypt(_nonce(first + at), sealed[at - start].data, None, target)
                except InvalidTag:
                    raise DecodeError(
                        f"stripe {first + at} fails its check: "
                        "a share is altered, or the key is wrong"
                    ) from None
        return plain

    def repair_stripes(
        self,
        shares: Mapping[int, Rows],
        wanted: Sequence[int],
        geometry: Geometry,
        key: bytes,
        first: int,
        out: Rows,
    ) -> None:
        sources = {i: shares[i] for i in self.repair_sources(wanted, list(shares))}
        if wanted:
            self.code(key).repair(sources, wanted, out, geometry.chunk)


def _encrypt(cipher: AESGCM, plain: memoryview, stripe: int, first: int, out: memoryview) -> None:
    size = stripe + _TAG
    for at in range(len(plain) // stripe):
        message = plain[at * stripe : (at + 1) * stripe]
        cipher.encrypt_into(_nonce(first + at), message, None, out[at * size : (at + 1) * size])
