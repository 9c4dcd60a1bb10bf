"""The default scheme: AES-256-GCM under the object's key, then systematic Reed-Solomon.

Each data chunk is a message of its own, so a small read needs one chunk of one share.
"""

import functools
import struct
from collections.abc import Mapping, Sequence

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from keylessfs.schemes.base import Bytes, DecodeError, Geometry, Rows, Scheme, Traits
from keylessfs.schemes.linear import gf256
from keylessfs.schemes.linear.coding import LinearCode, count_rows, cut
from keylessfs.schemes.parameters import Request

_TAG = 16
_nonce = struct.Struct("<QI").pack


class Compact(Scheme):
    name = "compact"
    encodes_in_parts = True

    def __init__(self, request: Request) -> None:
        request.allow()
        self.shares = request.shares
        self.threshold = request.free_threshold()
        self.options = {}
        self.traits = Traits(
            overhead=self.shares / self.threshold,
            privacy=self.threshold - 1,
            secrecy=(
                f"Fewer than {self.threshold} backends learn nothing of the keys, "
                "and see the data only under AES-256-GCM."
                if self.threshold > 1
                else "Any one backend holds the keys, and can read everything."
            ),
            weak=self.threshold == 1,
            cipher=True,
            object_key=True,
            systematic=True,
        )
        self._code = LinearCode(gf256.systematic(self.shares, self.threshold))
        self._cipher = functools.lru_cache(256)(AESGCM)

    def geometry(self, size: int) -> Geometry:
        return cut(size, self.threshold, chunk_tag=_TAG)

    def encode_stripes(self, payload: Bytes, geometry: Geometry, key: bytes, out: Rows) -> None:
        self.encode_part(payload, geometry, key, range(geometry.stripes), out)

    def encode_part(
        self, payload: Bytes, geometry: Geometry, key: bytes, stripes: range, out: Rows
    ) -> None:
        encrypt = AESGCM(key).encrypt_into
        plain = memoryview(payload)
        chunk, part, row = geometry.chunk, geometry.chunk - _TAG, out.shape[2]
        data = {share: out[share] for share in range(self.threshold)}
        for share, rows in data.items():
            sealed = rows.data.cast("B")
            for at, stripe in enumerate(stripes):
                start, to = stripe * geometry.stripe + share * part, at * row
                nonce = _nonce(stripe, share)
                encrypt(nonce, plain[start : start + part], None, sealed[to : to + chunk])
        self._code.repair(data, range(self.threshold, self.shares), out[self.threshold :], chunk)

    def decode_stripes(
        self, shares: Mapping[int, Rows], geometry: Geometry, key: bytes, first: int
    ) -> Bytes:
        stripes = count_rows(shares, self.shares, self.threshold)
        chunk, part = geometry.chunk, geometry.chunk - _TAG
        if lost := [share for share in range(self.threshold) if share not in shares]:
            rebuilt = np.empty((len(lost), stripes, chunk), np.uint8)
            self._code.repair(shares, lost, rebuilt, chunk)
            shares = {**shares, **dict(zip(lost, rebuilt, strict=True))}
        decrypt = AESGCM(key).decrypt_into
        plain = np.empty(stripes * geometry.stripe, np.uint8).data
        for share in range(self.threshold):
            sealed, row = shares[share].data.cast("B"), shares[share].shape[1]
            for stripe in range(stripes):
                start, to = stripe * row, stripe * geometry.stripe + share * part
                nonce = _nonce(first + stripe, share)
                try:
                    decrypt(nonce, sealed[start : start + chunk], None, plain[to : to + part])
                except InvalidTag:
                    raise _altered(first + stripe) from None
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
        self._code.repair(shares, wanted, out, geometry.chunk)

    def open_chunk(self, chunk: Bytes, key: bytes, stripe: int, share: int) -> bytes:
        try:
            return self._cipher(key).decrypt(_nonce(stripe, share), chunk, None)
        except InvalidTag:
            raise _altered(stripe) from None


def _altered(stripe: int) -> DecodeError:
    return DecodeError(f"stripe {stripe} fails its check: a share is altered, or the key is wrong")
