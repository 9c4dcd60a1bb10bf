"""Secrecy is proved by rank, on the matrix that the encoder really applies."""

import itertools
import math
import random

import numpy as np
import pytest

from keylessfs.schemes import create, pads, sec
from keylessfs.schemes.linear import gf256
from keylessfs.schemes.linear.coding import LinearCode
from tests.kernels import reference

KEY = bytes(range(32))


def encode(scheme, payload, key=b""):
    geometry = scheme.geometry(len(payload))
    assert (geometry.stripes, geometry.stripe) == (1, len(payload))
    out = np.empty((scheme.shares, 1, geometry.chunk), np.uint8)
    scheme.encode_stripes(payload, geometry, key, out)
    return [share.tobytes() for share in out]


def observed_code(scheme, parts, monkeypatch):
    """Feed the encoder one unit input at a time, pads included, and read off its matrix."""
    inputs = scheme.code(b"").generator.shape[1]
    columns = []
    for unit in np.eye(inputs, dtype=np.uint8):
        chunks = b"".join(reference.chunk_of(np.full(64, value)) for value in unit)
        with monkeypatch.context() as patch:
            patch.setattr(pads.os, "urandom", lambda _, c=chunks: bytes(bytearray(c[64 * parts :])))
            columns.append([reference.symbols(s)[0] for s in encode(scheme, chunks[: 64 * parts])])
    return LinearCode(np.array(columns, np.uint8).T)


def learnt(code, count, parts):
    for seen in itertools.combinations(range(len(code.generator)), count):
        yield code.information(seen, range(parts))


@pytest.mark.parametrize(
    ("shares", "threshold", "privacy"),
    [(n, m, c) for n in (2, 5, 7) for m in range(1, n + 1) for c in range(m)],
)
def test_perfect_hides_all_from_c_shares_and_yields_one_part_to_each_further(
    shares, threshold, privacy, monkeypatch
):
    scheme = create("perfect", shares, threshold, {"privacy": str(privacy)})
    parts = threshold - privacy
    code = observed_code(scheme, parts, monkeypatch)
    assert scheme.traits.privacy == privacy
    for count in range(privacy, threshold + 1):
        assert set(learnt(code, count, parts)) == {count - privacy}


@pytest.mark.parametrize(
    ("name", "segments", "privacy"),
    [("8,4,4", k, 3 - k) for k in (1, 2, 3)]
    + [("15,5,7", k, 3 - k) for k in (1, 2, 3)]
    + [("24,12,8", k, 7 - k) for k in range(1, 6)]
    # Better than s' - k - 1, since no word of weight 8 covers the first six positions.
    + [("24,12,8", 6, 2), ("24,12,8", 7, 1)],
)
def test_binary_hides_all_from_c_shares_but_not_from_some_c_plus_1(
    name, segments, privacy, monkeypatch
):
    shares = int(name.split(",")[0]) - segments
    scheme = create("binary", shares, options={"code": name, "segments": str(segments)})
    generator = observed_code(scheme, segments, monkeypatch).generator
    assert scheme.traits.privacy == privacy
    # Shares leak exactly if some XOR of them has no pad left in it, but some data. Trying every
    # XOR of up to c + 1 shares covers the ranks of all 100,947 sets of six far more quickly.
    rows = generator.astype(np.int64) @ (1 << np.arange(generator.shape[1]))
    sums = np.zeros(1, np.int64)
    for count in range(1, privacy + 2):
        sums = np.unique(sums[:, None] ^ rows)
        assert ((sums > 0) & (sums < 1 << segments)).any() == (count > privacy)


def test_pads_are_new_for_each_stripe_and_each_encoding():
    scheme = create("perfect", 3, 2)
    geometry = scheme.geometry(40 * 16384)
    out = np.empty((2, 3, geometry.stripes, geometry.chunk), np.uint8)
    for shares in out:
        scheme.encode_stripes(bytes(40 * 16384), geometry, b"", shares)
    assert len({chunk.tobytes() for chunk in out[:, 0].reshape(80, -1)}) == 80


def test_pads_are_overwritten_even_after_an_error():
    with pytest.raises(KeyError), pads.fresh(64) as noise:
        copy = bytearray(noise)
        raise KeyError
    assert copy != noise == bytes(64)


def test_perfect_covers_replication_striping_and_splitting():
    data = random.Random(0).randbytes(192)
    assert encode(create("perfect", 3, 1), data) == [data] * 3
    assert b"".join(encode(create("perfect", 3, 3, {"privacy": "0"}), data)) == data
    split = [np.frombuffer(share, np.uint8) for share in encode(create("perfect", 3, 3), data)]
    assert np.bitwise_xor.reduce(split).tobytes() == data


@pytest.mark.parametrize(("shares", "split"), [(2, 1), (5, 1), (5, 2), (6, 3), (6, 5)])
def test_vandermondes_information_formula_holds_for_any_contiguous_rows(shares, split, monkeypatch):
    scheme = create("vandermonde", shares, options={"split": str(split)})
    code = observed_code(scheme, shares, monkeypatch)
    for first, count in itertools.product(range(split + 1), range(1, shares + 1)):
        seen = range(first, first + shares - split)
        for symbols in itertools.combinations(range(shares), count):
            assert code.information(seen, symbols) == max(0, count - split)


def test_vandermondes_first_share_is_a_plain_xor_and_so_leaks_sparse_data():
    secret = b"attack at dawn".ljust(64)
    assert encode(create("vandermonde", 3), bytes(64) + secret + bytes(64))[0] == secret


def test_sec_without_its_cipher_shows_zeros_and_repeats():
    scheme = create("sec", 5, 3, {"cipher": "false"})
    part = 2 * random.Random(0).randbytes(2048) + bytes(2048)
    for share in encode(scheme, 3 * part, KEY):
        assert share[:2048] == share[2048:4096] != share[4096:] == bytes(2048)


def test_sec_without_its_cipher_gives_its_matrix_away_to_m_known_vectors():
    scheme = create("sec", 5, 3, {"cipher": "false"}, key=KEY)
    data = random.Random(0).randbytes(3 * 2048)
    plain = np.array([reference.symbols(data[at : at + 2048]) for at in (0, 2048, 4096)])
    coded = np.array([reference.symbols(share) for share in encode(scheme, data, KEY)[:3]])
    inverse = gf256.express(plain[:, :3], coded[:, :3])
    assert np.array_equal(gf256.multiply(inverse, coded), plain)


def test_sec_hides_any_one_uniform_part_from_fewer_than_m_shares():
    code = create("sec", 6, 4).code(KEY)
    for seen, part in itertools.product(itertools.combinations(range(6), 3), range(4)):
        assert code.information(seen, [part]) == 0
    assert set(learnt(code, 1, 4)) == {1}


def test_secs_matrix_is_new_for_each_object_and_each_master_key():
    schemes = [create("sec", 5, 3, key=key) for key in (None, KEY, KEY[::-1])]
    matrices = {s.code(key).generator.tobytes() for s in schemes for key in (KEY, bytes(32))}
    assert len(matrices) == 6


def test_secs_lemma_4_is_false():
    points = np.arange(8, dtype=np.uint8)
    shifted = points ^ 0x5A
    assert np.array_equal(
        gf256.cauchy(points[3:], points[:3]), gf256.cauchy(shifted[3:], shifted[:3])
    )


def test_secs_search_costs_are_those_of_its_formulas():
    matrix = sec.matrix_search_bits(8, field_bits=5)
    assert round(sec.fragment_search_bits(10_000, 8, 24), 2) == 71.51
    assert round(matrix, 2) == 73.41
    assert math.isclose(sec.fragment_search_bits(10_000, 8, 16) + matrix, 150.8, abs_tol=0.05)
