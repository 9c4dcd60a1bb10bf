import numpy as np
import pytest

from keylessfs import kernels
from keylessfs.schemes.base import DecodeError
from keylessfs.schemes.safe.bit_planes import pack, transpose
from keylessfs.schemes.safe.goppa_decoder import Decoder
from keylessfs.schemes.safe.goppa_field import MODULI, Field
from keylessfs.schemes.safe.goppa_key import CodeSize, PrivateKey

SEED = bytes(range(32))


@pytest.fixture(scope="module")
def paper():
    return PrivateKey(SEED, CodeSize(1024, 37))


@pytest.fixture(params=kernels.variants())
def variant(request, monkeypatch):
    monkeypatch.setenv("KEYLESSFS_KERNEL", request.param)


def times(a, b, bits):
    """Multiplication as at school, to check the tables by."""
    product = 0
    for i in range(bits):
        product ^= a * (b >> i & 1)
        a = a << 1 ^ MODULI[bits] * (a >> (bits - 1))
    return product


def damaged(key, errors, erasures, rng):
    """64 messages, their codewords, those with errors and garbage for erasures, and the erased."""
    messages = rng.integers(0, 2, (64, key.size.dimension))
    codewords = (messages @ key.public.generator % 2).astype(np.uint8)
    order = rng.permutation(key.size.length)
    erased, kept = np.sort(order[:erasures]), order[erasures:]
    received = codewords.copy()
    received[:, erased] = rng.integers(0, 2, (64, erasures))
    for block in received:
        block[rng.choice(kept, errors, replace=False)] ^= 1
    planes = (pack(bits.T.astype(np.uint8)) for bits in (messages, codewords, received))
    return *planes, tuple(erased.tolist())


@pytest.mark.parametrize("bits", MODULI)
def test_field_tables_agree_with_long_multiplication(bits):
    field = Field(bits)
    a, b = np.arange(field.size), np.random.default_rng(bits).permutation(field.size)
    expected = [times(x, y, bits) for x, y in zip(a.tolist(), b.tolist(), strict=True)]
    assert field.multiply(a, b).tolist() == expected
    assert (field.multiply(a[1:], field.invert(a[1:])) == 1).all()


def test_binary_polynomials_are_irreducible_as_theory_says():
    # Irreducible over GF(2), a polynomial of degree d stays so over GF(2^m) iff gcd(d, m) = 1.
    def irreducible(polynomial, bits):
        return Field(bits).is_irreducible(np.array([int(c) for c in f"{polynomial:b}"[::-1]]))

    assert irreducible(0b10011, 7)
    assert not irreducible(0b10011, 6)  # Two factors of degree 2, and no root.
    assert irreducible(0x409, 7)
    assert not irreducible(0x409, 6)  # Two of degree 5.
    assert not irreducible(0b10101, 7)  # The square of x^2 + x + 1.
    assert sum(irreducible(p, 7) for p in range(1 << 8, 1 << 9)) == 30


def test_codewords_satisfy_goppas_equation():
    key = PrivateKey(SEED, CodeSize(64, 5))
    g = key.polynomial.tolist()
    inverses = []
    for point in key.support.tolist():
        # Dividing g by x - a leaves g(a), so the quotient over g(a) is 1 / (x - a) modulo g.
        steps = [1]
        for coefficient in g[-2::-1]:
            steps.append(times(steps[-1], point, 6) ^ coefficient)
        scale = next(s for s in range(64) if times(s, steps[-1], 6) == 1)
        inverses.append([times(scale, q, 6) for q in steps[:-1]])
    assert sorted(key.support) == list(range(64))
    for codeword in key.public.generator:
        assert codeword.any()
        assert not np.bitwise_xor.reduce(np.array(inverses)[codeword == 1]).any()


def test_the_papers_code_carries_654_bits_or_81_bytes(paper):
    assert paper.public.generator.shape == (654, 1024)
    assert paper.size.block == 81


@pytest.mark.parametrize("rows", [1, 64, 130])
def test_transposition_agrees_with_numpy(variant, rows):
    bits = np.random.default_rng(rows).integers(0, 2, (rows, 192), np.uint8)
    expected = np.pad(bits, [(0, -rows % 64), (0, 0)]).T
    assert np.array_equal(transpose(pack(bits)), pack(expected))


@pytest.mark.parametrize(
    ("errors", "erasures"), [(0, 0), (1, 0), (37, 0), (36, 2), (20, 34), (1, 72), (0, 74)]
)
def test_decodes_up_to_the_bound(paper, variant, errors, erasures):
    rng = np.random.default_rng(errors)
    messages, codewords, received, erased = damaged(paper, errors, erasures, rng)
    decoder = Decoder(paper)
    assert np.array_equal(decoder.correct(received, erased), codewords)
    assert np.array_equal(decoder.message(codewords), messages)


@pytest.mark.parametrize(
    ("errors", "erasures"), [(38, 0), (37, 1), (21, 34), (2, 72), (1, 73), (1, 74), (0, 75)]
)
def test_refuses_just_past_the_bound(paper, errors, erasures):
    *_, received, erased = damaged(paper, errors, erasures, np.random.default_rng(errors))
    with pytest.raises(DecodeError, match="lost"):
        Decoder(paper).correct(received, erased)


@pytest.mark.parametrize(("length", "t"), [(64, 2), (64, 9), (128, 13), (256, 26), (512, 20)])
def test_other_codes_decode_every_mix_on_the_bound(length, t):
    key, rng = PrivateKey(SEED, CodeSize(length, t)), np.random.default_rng(t)
    decoder = Decoder(key)
    for errors in range(t + 1):
        _, codewords, received, erased = damaged(key, errors, 2 * (t - errors), rng)
        assert np.array_equal(decoder.correct(received, erased), codewords)


def test_an_error_is_found_at_every_position_the_fields_zero_included(paper):
    received = pack(np.eye(1024, dtype=np.uint8))
    assert not Decoder(paper).correct(received, ()).any()


def test_a_key_is_overwritten_when_dropped():
    key = PrivateKey(SEED, CodeSize(64, 5))
    secrets = [key.polynomial, key.support, key.parity, key.unscrambler, key.public.generator]
    assert all(secret.any() for secret in secrets)
    del key
    assert not any(secret.any() for secret in secrets)
