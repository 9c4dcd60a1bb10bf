"""What the papers compare themselves with, built from the same cipher library and XOR kernel.

Each is 3 of 5, and decodes from its last shares.
"""

import hashlib
import os
from collections.abc import Callable

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from keylessfs.errors import Error
from keylessfs.schemes import shamir
from keylessfs.schemes.base import Bytes, Rows
from keylessfs.schemes.linear import gf256
from keylessfs.schemes.linear.coding import LinearCode
from keylessfs.schemes.linear.xor_schedule import parts

SHARES, THRESHOLD = 5, 3
_KEPT = range(SHARES - THRESHOLD, SHARES)
_CODE = LinearCode(gf256.systematic(SHARES, THRESHOLD))

Decode = Callable[[], Bytes]


def _aes(key: bytes, data: Bytes, stream: int = 0) -> bytes:
    nonce = stream.to_bytes(8) + bytes(8)
    return Cipher(algorithms.AES(key), modes.CTR(nonce)).encryptor().update(data)


def _checked(data: Bytes, digest: bytes) -> Bytes:
    if hashlib.sha256(data).digest() != digest:
        raise Error("a baseline's share fails its hash")
    return data


def _disperse(data: Bytes) -> Rows:
    chunk = len(data) // THRESHOLD
    out = np.empty((SHARES, 1, chunk), np.uint8)
    _CODE.encode(parts(data, THRESHOLD, chunk), out, chunk)
    return out[:, 0]


def _gather(shares: dict[int, Bytes]) -> Bytes:
    chunk = len(shares[_KEPT[0]])
    data = np.empty(THRESHOLD * chunk, np.uint8)
    rows = {i: np.frombuffer(share, np.uint8)[None] for i, share in shares.items()}
    _CODE.decode(rows, parts(data, THRESHOLD, chunk), chunk)
    return data.data


def keyed(data: bytes) -> Decode:
    """Erasure coding, then SHA-256 and AES on each share, under a key that the client keeps."""
    key = os.urandom(32)
    stored = [
        (_aes(key, share.data, i), hashlib.sha256(share.data).digest())
        for i, share in enumerate(_disperse(data))
    ]
    return lambda: _gather({i: _checked(_aes(key, stored[i][0], i), stored[i][1]) for i in _KEPT})


def secure_ida(data: bytes) -> Decode:
    """AES under a secret-shared key, then dispersal, and a fingerprint of each share."""
    key = os.urandom(32)
    keys = shamir.split(key, SHARES, THRESHOLD)
    shares = _disperse(_aes(key, data))
    prints = [hashlib.sha256(share.data).digest() for share in shares]
    return lambda: _aes(
        shamir.combine({i: keys[i] for i in _KEPT}),
        _gather({i: _checked(shares[i].data, prints[i]) for i in _KEPT}),
    )


def replication(data: bytes) -> Decode:
    """AES and SHA-256, then a copy for each backend."""
    key = os.urandom(32)
    sealed = _aes(key, data)
    copies, digest = [bytearray(sealed) for _ in range(SHARES)], hashlib.sha256(sealed).digest()
    return lambda: _aes(key, _checked(copies[-1], digest))
