import itertools
import random

import numpy as np
import pytest

import keylessfs
from keylessfs.schemes import create
from keylessfs.schemes.base import DecodeError
from keylessfs.schemes.binary import code as binary_code
from keylessfs.schemes.linear import gf256


def matrix(*rows):
    return np.array([list(map(int, row)) for row in rows], np.uint8)


PRINTED_G = matrix("10010110", "01010101", "00110011", "00001111")
PRINTED_H = matrix("11000011", "01100110", "00111100", "00001111")


def encode(scheme, payload):
    geometry = scheme.geometry(len(payload))
    out = np.empty((scheme.shares, 1, geometry.chunk), np.uint8)
    scheme.encode_stripes(payload, geometry, b"", out)
    return out[:, 0]


def test_the_hamming_code_is_the_papers():
    code = binary_code.named("8,4,4")
    assert np.array_equal(code.generator, PRINTED_G)
    assert not gf256.multiply(PRINTED_H, code.generator.T).any()
    assert gf256.rank(np.concatenate([code.parity_check, PRINTED_H])) == 4
    secret = random.Random(0).randbytes(64)
    shares = encode(create("binary", 7), secret)
    assert (shares[0] ^ shares[1] ^ shares[2]).tobytes() == secret


@pytest.mark.parametrize(
    ("name", "dual_distance", "shares", "privacy", "spare", "repair_list"),
    [("8,4,4", 4, 7, 2, 2, 3), ("15,5,7", 4, 14, 2, 5, 3), ("24,12,8", 8, 23, 6, 6, 7)],
)
def test_the_codes_have_their_known_parameters(
    name, dual_distance, shares, privacy, spare, repair_list
):
    scheme = create("binary", shares)
    code = scheme.binary_code
    assert f"{code.length},{code.dimension},{code.distance}" == name == scheme.options["code"]
    assert code.dual_distance == dual_distance
    assert not gf256.multiply(code.parity_check, code.generator.T).any()
    assert (scheme.traits.privacy, shares - scheme.threshold) == (privacy, spare)
    coded = encode(scheme, bytes(range(64)))
    for lost in range(shares):
        sources = scheme.repair_sources([lost], [i for i in range(shares) if i != lost])
        assert len(sources) == repair_list
        assert np.array_equal(np.bitwise_xor.reduce(coded[sources]), coded[lost])


def test_the_syndrome_tables_have_their_known_size_and_weights():
    assert binary_code.named("15,5,7").table_bytes == 1920
    golay = np.bincount(np.bitwise_count(binary_code.named("24,12,8").table))
    assert golay.tolist() == [1, 24, 276, 2024, 1771]


def test_a_repair_list_prefers_earlier_shares_and_works_below_the_threshold():
    scheme = create("binary", 7)
    assert scheme.repair_sources([6], [0, 1, 3, 2, 4, 5]) == [0, 1, 3]
    assert scheme.repair_sources([6], [3, 1, 0]) == [3, 1, 0]
    with pytest.raises(DecodeError, match="can't rebuild"):
        scheme.repair_sources([6], [0, 1, 2])


@pytest.mark.parametrize(("shares", "segments"), [(7, 1), (6, 2), (14, 1), (13, 2), (23, 1)])
def test_every_error_pattern_within_the_bound_is_corrected(shares, segments):
    """Each bit position gets another pattern, so no share need be right throughout."""
    scheme = create("binary", shares, options={"segments": str(segments)})
    spare, rng = shares - scheme.threshold, random.Random(shares)
    coded = encode(scheme, rng.randbytes(256 * segments))
    for losses in range(spare + 1):
        choices = list(itertools.combinations(range(shares), losses))
        for lost in rng.sample(choices, min(len(choices), 21 if shares < 10 else 6)):
            kept = [i for i in range(shares) if i not in lost]
            wrong = np.zeros((shares, 2048), np.uint8)
            counts = range((spare - losses) // 2 + 1)
            for at, liars in enumerate(p for d in counts for p in itertools.combinations(kept, d)):
                wrong[list(liars), at] = 1
            received = coded ^ np.packbits(wrong, axis=1)
            corrected = scheme.correct({i: received[i].tobytes() for i in kept})
            assert len(corrected) == scheme.threshold
            assert all(share == coded[i].tobytes() for i, share in corrected.items())


@pytest.mark.parametrize("cipher", [False, True])
@pytest.mark.parametrize(("liars", "losses"), [(2, 1), (1, 3), (0, 5)])
def test_standalone_decode_goes_round_lying_shares_key_and_all(cipher, liars, losses):
    rng = random.Random(liars)
    scheme, data = keylessfs.scheme("binary", 14, cipher=cipher), rng.randbytes(100_001)
    shares = scheme.encode(data)
    for count, index in enumerate(rng.sample(range(14), liars + losses)):
        shares[index] = rng.randbytes(len(shares[index])) if count < liars else None
    assert scheme.decode(shares) == data


def test_a_liar_too_many_is_an_error():
    rng = random.Random(0)
    scheme = keylessfs.scheme("binary", 14)
    shares = scheme.encode(b"data")
    shares[:3] = [rng.randbytes(len(share)) for share in shares[:3]]
    with pytest.raises(keylessfs.Error, match="more shares are wrong than the code can correct"):
        scheme.decode(shares)


def test_algorithm_2_keeps_its_key_from_c_shares_however_many_segments():
    scheme = create("binary", 5, options={"segments": "3", "cipher": "true"})
    assert scheme.traits.privacy == 2
    code = scheme.code(b"")
    assert not any(code.information(pair, [0]) for pair in itertools.combinations(range(5), 2))
    first, second = scheme.split_secret(bytes(32)), scheme.split_secret(bytes(32))
    assert len({*first, *second}) == 10
