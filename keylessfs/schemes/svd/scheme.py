"""Each stripe is a matrix, stored as its singular value decomposition.

From "On Highly Secure and Available Data Storage Systems". U and randomly scaled rows of V go
through the m-of-n code. D is the paper's key, so it goes with them only under AES-256-GCM.
"""

import os
import struct
from collections.abc import Mapping, Sequence

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from keylessfs.errors import UsageError
from keylessfs.schemes.base import KEY_SIZE, Bytes, DecodeError, Geometry, Rows, Scheme, Traits
from keylessfs.schemes.linear import gf256
from keylessfs.schemes.linear.coding import CHUNK, LinearCode, count_rows
from keylessfs.schemes.linear.xor_schedule import ALIGNMENT, parts
from keylessfs.schemes.parameters import Request
from keylessfs.schemes.svd.factors import ENTRY, ROWS, Factors, factor, product, to_block, to_matrix

# A stripe's record is a salt, D sealed, U and V. These are where each ends, but for V.
_SALT = 48  # This makes V begin on a multiple of 64, so that its columns fill the chunks.
_D = _SALT + 8 * ROWS + 16
_U = _D + 4 * ROWS * ROWS
_COLUMN = 4 * ROWS
"""Bytes of V for each column of the matrix."""


class Svd(Scheme):
    name = "svd"

    def __init__(self, request: Request) -> None:
        request.allow(key=True)
        self.shares = request.shares
        self.threshold = request.free_threshold()
        self.options = {}
        self.traits = Traits(
            overhead=self.shares * CHUNK / self._stripe(CHUNK),
            privacy=0,
            secrecy=(
                f"Only the {ROWS} singular values of each block are secret: any one backend sees "
                f"part of its singular vectors, and with all those, {ROWS} known entries give the "
                "block away."
            ),
            weak=True,
            object_key=True,
            master_key=True,
        )
        self._master = request.key
        self._code = LinearCode(gf256.systematic(self.shares, self.threshold))

    def geometry(self, size: int) -> Geometry:
        if size <= 0:
            raise ValueError(f"a payload of {size} bytes can't be cut into stripes")
        stripes = -(-size // self._stripe(CHUNK))
        columns = max(ROWS, -(-size // (stripes * ROWS * ENTRY)))
        chunk = -(-(_U + columns * _COLUMN) // (self.threshold * ALIGNMENT)) * ALIGNMENT
        return Geometry(stripes, self._stripe(chunk), chunk)

    def encode_stripes(self, payload: Bytes, geometry: Geometry, key: bytes, out: Rows) -> None:
        blocks = np.frombuffer(payload, np.uint8).reshape(geometry.stripes, geometry.stripe)
        records = np.empty((geometry.stripes, self.threshold * geometry.chunk), np.uint8)
        for stripe, (block, record) in enumerate(zip(blocks, records, strict=True)):
            record[:_SALT] = np.frombuffer(os.urandom(_SALT), np.uint8)
            cipher = self._cipher(key, record)
            factors = factor(to_matrix(block))
            record[_D:_U].view("<i4")[:] = factors.u.reshape(-1)
            record[_U:].view("<i4").reshape(ROWS, -1)[:] = factors.v
            d = factors.d.view(np.uint8).data
            cipher.encrypt_into(_nonce(stripe), d, record[_D:].data, record[_SALT:_D].data)
            factors.d.fill(0)
        self._code.encode(parts(records, self.threshold, geometry.chunk), out, geometry.chunk)

    def decode_stripes(
        self, shares: Mapping[int, Rows], geometry: Geometry, key: bytes, first: int
    ) -> Bytes:
        count = count_rows(shares, self.shares, self.threshold)
        records = np.empty((count, self.threshold * geometry.chunk), np.uint8)
        self._code.decode(shares, parts(records, self.threshold, geometry.chunk), geometry.chunk)
        blocks = np.empty((count, geometry.stripe), np.uint8)
        for stripe, (block, record) in enumerate(zip(blocks, records, strict=True), first):
            u, v = (part.view("<i4").reshape(ROWS, -1) for part in (record[_D:_U], record[_U:]))
            d = np.empty(ROWS, np.float64)
            try:
                self._cipher(key, record).decrypt_into(
                    _nonce(stripe), record[_SALT:_D].data, record[_D:].data, d.view(np.uint8).data
                )
                block[:] = to_block(product(Factors(u, d, v)))
            except InvalidTag:
                raise DecodeError(
                    f"stripe {stripe} fails its check: a share is altered, or the key is wrong"
                ) from None
            finally:
                d.fill(0)
        return blocks.reshape(-1).data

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

    def _stripe(self, chunk: int) -> int:
        """Bytes of the matrix whose record fills `threshold` chunks."""
        return (self.threshold * chunk - _U) // _COLUMN * ROWS * ENTRY

    def _cipher(self, key: bytes, record: Rows) -> AESGCM:
        """The cipher for one D. The salt keeps it new even if an object is encoded twice."""
        if self._master is None:
            raise UsageError("svd needs its key to code anything: give the key of 32 bytes")
        derived = bytearray(KEY_SIZE)
        derivation = HKDF(SHA256(), KEY_SIZE, record[:_SALT].tobytes(), b"keylessfs svd" + key)
        derivation.derive_into(self._master, derived)
        cipher = AESGCM(derived)
        derived[:] = bytes(KEY_SIZE)
        return cipher


def _nonce(stripe: int) -> bytes:
    return struct.pack("<QI", stripe, 0)
