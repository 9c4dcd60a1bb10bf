import hashlib
import itertools
import random
from fractions import Fraction
from math import isqrt
from pathlib import Path

import numpy as np
import pytest

from keylessfs.errors import Error, UsageError
from keylessfs.schemes import create
from keylessfs.schemes.base import DecodeError, Geometry
from keylessfs.schemes.svd.factors import UNIT, factor, product, to_block, to_matrix

MASTER = bytes(range(32))
KEY = bytes(range(32, 64))
RANDOM = random.Random(1).randbytes(4800)
LOWEST, HIGHEST = b"\x00\x00\x80", b"\xff\xff\x7f"
BLOCKS = {
    "zeros": bytes(4800),
    "random": RANDOM,
    "lowest": LOWEST * 1600,
    "extremes": b"".join(HIGHEST if byte & 1 else LOWEST for byte in RANDOM[:1600]),
    "equal rows": RANDOM[:300] * 16,
    "one entry": LOWEST + bytes(4797),
    "one column": (LOWEST + bytes(297)) * 16,
    "large beside small": HIGHEST * 100 + b"\x01\x00\x00" + bytes(4497),
    "equal singular values": (HIGHEST + bytes(300)) * 15 + HIGHEST + bytes(252),
}


def encode(scheme, payload):
    geometry = scheme.geometry(len(payload))
    out = np.empty((scheme.shares, geometry.stripes, geometry.chunk), np.uint8)
    scheme.encode_stripes(payload.ljust(geometry.stripes * geometry.stripe), geometry, KEY, out)
    return geometry, dict(enumerate(out))


def test_the_papers_example_has_singular_values_9_and_3():
    matrix = np.array([[-2.0, 1, 2], [6, 6, 3]])
    factors = factor(matrix)
    directions = factors.v / np.linalg.norm(factors.v.astype(float), axis=1, keepdims=True)
    assert factors.d == pytest.approx([9, 3], abs=1e-7)
    assert np.abs(factors.u / UNIT) == pytest.approx(np.array([[0, 1], [1, 0]]))
    assert np.abs(directions) * 3 == pytest.approx(np.array([[2, 2, 1], [2, 1, 2]]))
    assert np.array_equal(np.rint(product(factors)), matrix)


def test_rows_of_v_get_a_new_scale_each_time():
    matrix = to_matrix(np.frombuffer(RANDOM, np.uint8))
    ratios = np.abs(factor(matrix).v).max(axis=1) / np.abs(factor(matrix).v).max(axis=1)
    assert len(set(ratios.round(6))) > 8


@pytest.mark.parametrize("block", BLOCKS.values(), ids=list(BLOCKS))
def test_any_block_comes_back_with_a_wide_margin_even_in_exact_arithmetic(block):
    matrix = to_matrix(np.frombuffer(block, np.uint8))
    factors = factor(matrix)
    assert to_block(product(factors)).tobytes() == block
    assert np.abs(product(factors) - matrix).max() <= 1 / 8
    assert factors.d == pytest.approx(np.linalg.svd(matrix, compute_uv=False), rel=1e-7, abs=2)
    v = factors.v.astype(object)
    lengths = [Fraction(isqrt(int(row @ row) << 80), 1 << 40) for row in v]
    weights = [Fraction(d) / n / (1 << 30) for d, n in zip(factors.d, lengths, strict=True)]
    exact = (factors.u.astype(object) * weights) @ v[:, :4]
    assert np.abs(exact.astype(float) - product(factors)[:, :4]).max() < 1e-6


def test_factors_that_are_slightly_off_are_never_stored(monkeypatch):
    decompose = np.linalg.eigh

    def sloppy(matrix):
        # This moves an entry by a third at most, which rounding would still hide on this machine.
        exact = decompose(matrix)
        return exact._replace(eigenvectors=exact.eigenvectors * (1 + 2e-8))

    monkeypatch.setattr(np.linalg, "eigh", sloppy)
    with pytest.raises(Error, match="back exactly"):
        encode(create("svd", 5, key=MASTER), RANDOM)


def test_any_three_of_five_decode_and_repair_needs_no_key():
    scheme, payload = create("svd", 5, key=MASTER), RANDOM * 20
    geometry, shares = encode(scheme, payload)
    for kept in itertools.combinations(range(5), 3):
        left = {index: shares[index] for index in kept}
        assert bytes(scheme.decode_stripes(left, geometry, KEY, 0)).startswith(payload)
        out = np.empty((5, geometry.stripes, geometry.chunk), np.uint8)
        create("svd", 5).repair_stripes(left, range(5), geometry, b"", 0, out)
        assert np.array_equal(out, list(shares.values()))


@pytest.mark.parametrize(
    ("master", "key", "first"), [(KEY, KEY, 0), (MASTER, MASTER, 0), (MASTER, KEY, 1)]
)
def test_decoding_depends_on_both_keys_and_the_position(master, key, first):
    geometry, shares = encode(create("svd", 5, key=MASTER), RANDOM)
    with pytest.raises(DecodeError, match="key is wrong"):
        create("svd", 5, key=master).decode_stripes(shares, geometry, key, first)


@pytest.mark.parametrize("offset", [0, 100, 500, -1], ids=["salt", "D", "U", "V"])
def test_an_altered_factor_is_noticed(offset):
    scheme = create("svd", 1, key=MASTER)
    geometry, shares = encode(scheme, RANDOM)
    shares[0][0, offset] ^= 1
    with pytest.raises(DecodeError, match="altered"):
        scheme.decode_stripes(shares, geometry, KEY, 0)


def test_coding_without_a_key_is_refused():
    with pytest.raises(UsageError, match="needs its key"):
        encode(create("svd", 5), b"x")


def test_leak_sixteen_known_entries_give_the_block_away():
    _, shares = encode(create("svd", 1, key=MASTER), RANDOM)
    u, v = (
        part.view("<i4").reshape(16, -1) / UNIT for part in np.split(shares[0][0, 192:], [1024])
    )
    matrix = to_matrix(np.frombuffer(RANDOM, np.uint8))
    # Each known entry is one linear equation in the sixteen unknowns of D.
    d = np.linalg.solve(u * v[:, 0], matrix[:, 0])
    assert np.abs((u * d) @ v - matrix).max() < 2**23 / 100_000


def test_shares_stored_long_ago_still_decode():
    stored = np.fromfile(Path(__file__).with_name("svd-shares.bin"), np.uint8).reshape(2, 1, -1)
    scheme = create("svd", 3, 2, key=MASTER)
    assert scheme.geometry(768) == Geometry(stripes=1, stripe=816, chunk=1152)
    payload = scheme.decode_stripes({1: stored[0], 2: stored[1]}, scheme.geometry(768), KEY, 0)
    assert bytes(payload) == hashlib.shake_256(b"payload").digest(816)
