import functools
import hashlib
import itertools
import os
import random

import numpy as np
import pytest

import keylessfs
from keylessfs.errors import UsageError
from keylessfs.schemes import create
from keylessfs.schemes.base import DecodeError
from keylessfs.schemes.safe.bit_planes import eliminate

KEY = bytes(range(32))


@functools.cache
def safe(shares, key=KEY, **options):
    return create("safe", shares, options={k: str(v) for k, v in options.items()}, key=key)


def encode(scheme, payload):
    geometry = scheme.geometry(len(payload))
    out = np.empty((scheme.shares, geometry.stripes, geometry.chunk), np.uint8)
    scheme.encode_stripes(payload.ljust(geometry.stripes * geometry.stripe), geometry, b"", out)
    return dict(enumerate(out))


def decode(scheme, shares, size):
    return bytes(scheme.decode_stripes(shares, scheme.geometry(size), b"", 0))[:size]


def repair(scheme, shares, index, size):
    out = np.empty((1, *next(iter(shares.values())).shape), np.uint8)
    scheme.repair_stripes(shares, [index], scheme.geometry(size), b"", 0, out)
    return out[0]


def without(shares, *lost):
    return {index: rows for index, rows in shares.items() if index not in lost}


def codewords(shares, blocks):
    """The bits of each block of a single stripe, as the backends together see them."""
    columns = np.stack([np.unpackbits(rows, bitorder="little") for rows in shares.values()])
    return columns.reshape(len(shares), -1, blocks).swapaxes(0, 1).reshape(-1, blocks)[:1024].T


def data(size):
    return random.Random(size).randbytes(size)


@pytest.mark.parametrize(
    ("shares", "options", "threshold"),
    [
        (1, {}, 1),
        (5, {}, 5),
        (13, {}, 13),  # One backend holds 79 bits,
        (14, {}, 13),  # and here 74.
        (64, {}, 60),
        (64, {"noise": 21}, 62),
        (64, {"noise": 22}, 63),
        (64, {"noise": "t"}, 64),
        (5, {"length": 128, "errors": 13}, 4),
    ],
)
def test_threshold_follows_from_code_and_noise(shares, options, threshold):
    assert safe(shares, None, **options).threshold == threshold


def test_an_impossible_threshold_is_refused_with_a_code_that_has_it():
    with pytest.raises(UsageError, match=r"threshold 15, not 14.*length=1024 errors=64 noise=0"):
        create("safe", 16, 14)
    assert create("safe", 16, 14, {"errors": "64"}).threshold == 14


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"noise": "38"}, "noise=37"),
        ({"errors": "102"}, "errors=101"),
        ({"errors": "1"}, "errors=2"),
        ({"length": "1000"}, "1024"),
    ],
)
def test_impossible_options_are_refused(options, advice):
    with pytest.raises(UsageError, match=advice):
        create("safe", 5, options=options)


@pytest.mark.parametrize(("noise", "size"), [(0, 3 << 20), (37, 100_000)])
def test_five_backends_round_trip_and_survive_no_loss(noise, size):
    scheme, payload = safe(5, noise=noise), data(size)
    shares = encode(scheme, payload)
    assert decode(scheme, shares, size) == payload
    with pytest.raises(DecodeError, match="5 are needed"):
        decode(scheme, without(shares, 2), size)


@pytest.mark.parametrize(("shares", "noise"), [(5, 0), (11, 1), (16, 5)])
def test_every_loss_is_survived_and_repaired_to_the_same_bytes(shares, noise):
    scheme, payload = safe(shares, length=128, errors=13, noise=noise), data(1500)
    stored = encode(scheme, payload)
    assert scheme.threshold < shares
    for lost in itertools.combinations(range(shares), shares - scheme.threshold):
        left = without(stored, *lost)
        assert decode(scheme, left, 1500) == payload
        assert np.array_equal(repair(scheme, left, lost[0], 1500), stored[lost[0]])


def test_liars_are_corrected_with_no_tag_until_the_bound():
    # Each of 64 backends holds 16 bits, and 2 * 16 + 2 * 16 <= 74 < 2 * 16 + 3 * 16.
    scheme, payload = safe(64), data(6000)
    shares = encode(scheme, payload)
    honest = shares[7].copy()
    shares[7] ^= 0xFF
    assert decode(scheme, without(shares, 0, 63), 6000) == payload
    assert np.array_equal(repair(scheme, shares, 7, 6000), honest)
    with pytest.raises(DecodeError, match="altered"):
        decode(scheme, without(shares, 0, 1, 63), 6000)


def test_alone_it_corrects_a_share_that_is_all_garbage():
    sharing = keylessfs.scheme("safe", 32)
    shares = sharing.encode(data(6000))
    shares[3] = data(len(shares[3]))
    assert sharing.decode(shares) == data(6000)


@pytest.mark.parametrize("noise", [0, "t"])
def test_another_key_reads_nothing(noise):
    options = {"length": 256, "noise": noise}
    shares = encode(safe(5, **options), data(100))
    with pytest.raises(DecodeError, match="key is wrong"):
        decode(safe(5, bytes(32), **options), shares, 100)


def test_coding_without_a_key_is_refused():
    with pytest.raises(UsageError, match="needs its key"):
        encode(safe(5, None), b"x")


def test_the_public_key_writes_and_cannot_read():
    reader, payload = safe(5, noise=37), data(9000)
    writer = create("safe", 5, public_key=reader.public_key())
    assert writer.options == reader.options
    shares = encode(writer, payload)
    assert decode(reader, shares, 9000) == payload
    assert not np.array_equal(encode(writer, payload)[0], shares[0])
    with pytest.raises(UsageError, match="private key"):
        decode(writer, shares, 9000)
    with pytest.raises(UsageError, match="private key"):
        repair(writer, shares, 0, 9000)


def test_public_keys_that_would_lose_or_expose_data_are_refused():
    public = safe(5, length=256, noise="t").public_key()
    for broken in (b"", public[:-1], public[:99] + bytes([public[99] ^ 1]) + public[100:]):
        with pytest.raises(UsageError, match="damaged"):
            create("safe", 5, public_key=broken)
    with pytest.raises(UsageError, match="is for length=256"):
        create("safe", 5, options={"length": "512"}, public_key=public)
    with pytest.raises(UsageError, match="not this key's"):
        encode(create("safe", 5, key=bytes(32), public_key=public), b"x")
    with pytest.raises(UsageError, match="would decrypt"):
        create("safe", 5, options={"noise": "0"}, public_key=public)
    with pytest.raises(UsageError, match="would decrypt"):
        safe(5).public_key()
    with pytest.raises(UsageError, match="no public key"):
        create("compact", 5).public_key()


def test_leak_one_backend_sees_equal_and_zero_blocks():
    share = encode(safe(16), data(81) * 2 + bytes(81) + data(61 * 81))[3]
    blocks = np.unpackbits(share, bitorder="little").reshape(-1, 64).T
    assert np.array_equal(blocks[0], blocks[1])
    assert [index for index, block in enumerate(blocks) if not block.any()] == [2]


def test_leak_known_blocks_give_the_code_away():
    payload = data(704 * 81)
    plain = np.unpackbits(np.frombuffer(payload, np.uint8), bitorder="little").reshape(704, -1)
    # Eleven backends of sixteen will do, far below the threshold.
    seen = codewords(without(encode(safe(16), payload), *range(11, 16)), 704)
    solved, pivots = eliminate(np.hstack([seen, plain])[:670], range(seen.shape[1]))
    assert len(pivots) == 648
    guess = seen[670:, pivots].astype(int) @ solved[:648, seen.shape[1] :] % 2
    assert np.array_equal(guess, plain[670:])


def test_leak_the_public_key_confirms_a_guess_by_exactly_t_errors():
    scheme, payload = safe(5, noise=37), data(64 * 81)
    stored = np.frombuffer(scheme.public_key()[32:-16], np.uint8)
    generator = np.unpackbits(stored, bitorder="little").reshape(654, 1024).astype(int)
    spare = np.array(list(itertools.product((0, 1), repeat=6))) @ generator[648:]

    def distance(guess, seen):
        bits = np.unpackbits(np.frombuffer(guess, np.uint8), bitorder="little")
        return ((bits @ generator[:648] + spare + seen) % 2).sum(axis=1).min()

    for index, seen in enumerate(codewords(encode(scheme, payload), 64)):
        assert distance(payload[81 * index : 81 * index + 81], seen) == 37
    assert distance(bytes(81), seen) > 400


@pytest.mark.parametrize(
    ("noise", "digest"),
    [
        (0, "5aaa11d8254b66bd1bd8580c20ad3dc84cbfb95be94290c1f343102d69a51b73"),
        (37, "ee2f3c3d0f53db309b8031ef635be415df31dc7e33ce158a768a265da4f895f2"),
    ],
)
def test_stored_bytes_never_change(monkeypatch, noise, digest):
    monkeypatch.setattr(os, "urandom", lambda count: b"\x2a" * count)
    shares = encode(safe(5, noise=noise), hashlib.shake_256(b"payload").digest(60_000))
    assert hashlib.sha256(b"".join(shares.values())).hexdigest() == digest


def test_the_public_key_never_changes():
    digest = hashlib.sha256(safe(5, noise=37).public_key()).hexdigest()
    assert digest == "bcff11da5e897aba959dfa25d1e6d90ca9115235293c70071a88ccf0a18fe7cc"
