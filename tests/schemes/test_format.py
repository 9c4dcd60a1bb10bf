"""Stored shares must decode for ever. If a test here fails, the code is wrong, not the test.

The expected chunks are built from docs/scheme-formats.md, with no code of the product.
"""

import hashlib

import numpy as np
import pytest
import reedsolo
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

import keylessfs
from keylessfs.schemes import create, pads
from keylessfs.schemes.base import Geometry
from tests.kernels import reference

KEY, MASTER_KEY = bytes(range(32)), bytes(range(32, 64))
CHUNK = 2112


def stream(label, size):
    return hashlib.shake_128(label).digest(size)


def pieces(data):
    return [data[at : at + CHUNK] for at in range(0, len(data), CHUNK)]


def seal(key, stripe, share, data):
    nonce = stripe.to_bytes(8, "little") + share.to_bytes(4, "little")
    return AESGCM(key).encrypt(nonce, data, None)


def cyclic(exponents, length, parity):
    """Row i has a one in position i and zeros in the other leading positions."""
    polynomial, dimension = sum(1 << e for e in exponents), length - max(exponents)
    rows = [polynomial << i for i in range(dimension)]
    for i in range(dimension):
        for j in range(i + 1, dimension):
            rows[i] ^= rows[j] * (rows[i] >> j & 1)
    rows = [row | (row.bit_count() & 1) << length for row in rows]
    return [[row >> j & 1 for row in rows] for j in range(length + parity)]


def compact(data, stripe, _):
    part = CHUNK - 16
    sealed = [seal(KEY, stripe, i, data[i * part : (i + 1) * part]) for i in range(4)]
    return reference.multiply(reference.systematic(7, 4), sealed)


def perfect(data, _, noise):
    return reference.multiply(reference.systematic(7, 3)[2:], pieces(data + noise))


def bch(data, stripe, _):
    generator = cyclic([10, 8, 5, 4, 2, 1, 0], 15, parity=False)
    return reference.multiply(generator[1:], pieces(seal(KEY, stripe, 0, data)))


def golay(data, _, noise):
    generator = cyclic([11, 10, 6, 5, 4, 2, 0], 23, parity=True)
    return reference.multiply(generator[2:], pieces(data + noise))


def sec(data, stripe, _):
    def derive(purpose, size):
        return blake3(KEY + MASTER_KEY, derive_key_context=f"keylessfs sec {purpose}").digest(size)

    points = list(dict.fromkeys(derive("matrix", 100)))
    sealed = seal(derive("cipher", 32), stripe, 0, data)
    return reference.multiply(reference.cauchy(points[3:8], points[:3]), pieces(sealed))


def vandermonde(data, *_):
    matrix = [[reedsolo.gf_pow(j + 1, i) for j in range(4)] for i in range(4)]
    return reference.multiply(matrix, pieces(data))


@pytest.mark.parametrize(
    ("arguments", "stripe", "padded", "describe", "digest"),
    [
        (("compact", 7, 4), 4 * (CHUNK - 16), 0, compact, "18037a033611899b"),
        (("perfect", 5, 3, {"privacy": "1"}), 2 * CHUNK, 1, perfect, "777a1a15afa2316e"),
        (("binary", 14, 9, {"cipher": "true"}), 5 * CHUNK - 16, 0, bch, "0f45ca37f7167e51"),
        (("binary", 22, 17, {"segments": "2"}), 2 * CHUNK, 10, golay, "804941c99394388f"),
        (("sec", 5, 3, {}, MASTER_KEY), 3 * CHUNK - 16, 0, sec, "0427f3d05492991b"),
        (("vandermonde", 4), 4 * CHUNK, 0, vandermonde, "9917d6a06fd4b4ab"),
    ],
)
def test_chunks_are_as_documented_and_as_ever(
    arguments, stripe, padded, describe, digest, monkeypatch
):
    scheme = create(*arguments)
    assert scheme.geometry(stripe) == Geometry(1, stripe, CHUNK)
    monkeypatch.setattr(pads.os, "urandom", lambda size: stream(b"pads", size))
    payload, noise = stream(b"payload", 2 * stripe), stream(b"pads", 2 * padded * CHUNK)
    out = np.empty((scheme.shares, 2, CHUNK), np.uint8)
    scheme.encode_stripes(payload, Geometry(2, stripe, CHUNK), KEY, out)
    for i in range(2):
        data, own = payload[i * stripe :][:stripe], noise[i * padded * CHUNK :][: padded * CHUNK]
        assert [chunk.tobytes() for chunk in out[:, i]] == describe(data, i, own)
    assert hashlib.sha256(out).hexdigest()[:16] == digest


@pytest.mark.parametrize(
    ("arguments", "size", "expected"),
    [
        (("compact", 5, 3), 1, Geometry(1, 144, 64)),
        (("compact", 5, 3), 49_104, Geometry(1, 49_104, 16_384)),
        (("compact", 5, 3), 49_105, Geometry(2, 24_720, 8256)),
        (("compact", 5, 3), 8 << 20, Geometry(171, 49_104, 16_384)),
        (("sec", 5, 3), 49_137, Geometry(2, 24_752, 8256)),
        (("perfect", 5, 3), 16_385, Geometry(2, 8256, 8256)),
    ],
)
def test_payloads_are_cut_as_ever(arguments, size, expected):
    assert create(*arguments).geometry(size) == expected


def test_standalone_shares_of_the_first_version_decode():
    kept = [
        (
            "99b39cd4a0522bc6dce54e8c0fb0dbed5600d855a51e5191e529fe854f7fda37ffc708fba18b094e"
            "820a67c8b4ee66a6887f43f4285af5f8243c0ecf1da20373add88967829187c11d25157a72554a75"
            "649495a3b2cb858cf1127ef0312c328003712c1eed783353"
        ),
        (
            "5764d2bef07bb0a539740bdf9935e26e615af45845005d51ae65195ceae4fe1ac92215c9850427dc"
            "9e0a12911376803065cdd2f479e7a07299e693c8075450c513d0bdfcd5fc050d4f14a1fbecbba2a7"
            "370727f1b38efb124e2666150562f8a9469122cc698d2ba6"
        ),
    ]
    assert keylessfs.scheme("compact", 3).decode([None, *map(bytes.fromhex, kept)]) == b"for ever"
