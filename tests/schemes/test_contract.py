"""What the layers above may expect of every scheme."""

import functools
import itertools
import math
import random

import numpy as np
import pytest

import keylessfs
from keylessfs import schemes
from keylessfs.errors import UsageError
from keylessfs.schemes.base import DecodeError

SETTINGS = [
    "compact 5 3",
    "compact 1 1",
    "compact 3 1",
    "compact 4 4",
    "compact 14 10",
    "perfect 5 3",
    "perfect 6 4 privacy=1",
    "perfect 4 2 privacy=0",
    "perfect 3 3",
    "binary 7 5",
    "binary 6 5 segments=2 cipher=true",
    "binary 14 9 code=15,5,7",
    "binary 14 9 cipher=true",
    "binary 20 17 code=24,12,8 segments=4",
    "sec 5 3",
    "sec 4 2 cipher=false",
    "vandermonde 5 5 split=2",
    "safe 16 15",
    "safe 32 30 noise=5",
    "safe 5 4 length=128 errors=13",
    "safe 5 5 length=256 noise=t",
    "svd 5 3",
    "svd 4 4",
]
MASTER_KEY = bytes(range(32))
GAP = 16


def parse(setting):
    name, shares, threshold, *options = setting.split()
    return name, int(shares), int(threshold), dict(option.split("=") for option in options)


@functools.cache
def build(setting):
    scheme = schemes.create(*parse(setting))
    return schemes.create(*parse(setting), MASTER_KEY) if scheme.traits.master_key else scheme


@pytest.fixture(params=SETTINGS)
def setting(request):
    return request.param


@pytest.fixture
def scheme(setting):
    return build(setting)


@pytest.fixture
def sharing(setting):
    return standalone(setting)


@functools.cache
def standalone(setting):
    name, shares, threshold, options = parse(setting)
    return keylessfs.scheme(name, shares, threshold, **options)


class Coded:
    """A random payload and its shares, read-only and with gaps, as the store holds them."""

    def __init__(self, scheme, size):
        rng = random.Random(size)
        self.scheme, self.geometry = scheme, scheme.geometry(size)
        self.payload = rng.randbytes(self.geometry.stripes * self.geometry.stripe)
        self.key = rng.randbytes(32) if scheme.traits.object_key else b""
        self.rows = self.blank(scheme.shares, self.geometry.stripes)
        scheme.encode_stripes(self.payload, self.geometry, self.key, self.rows)
        self.rows.flags.writeable = False

    def blank(self, shares, stripes):
        spaced = np.full((shares, stripes + 1, self.geometry.chunk + GAP), 0xAA, np.uint8)
        return spaced[:, :stripes]

    def decode(self, kept, first=0, end=None):
        shares = {i: self.rows[i, first:end] for i in kept}
        return bytes(self.scheme.decode_stripes(shares, self.geometry, self.key, first))

    def repair(self, wanted, available, first=0):
        sources = self.scheme.repair_sources(wanted, available)
        assert set(sources) <= set(available)
        out = self.blank(len(wanted), self.geometry.stripes - first)
        shares = {i: self.rows[i, first:] for i in sources}
        self.scheme.repair_stripes(shares, wanted, self.geometry, self.key, first, out)
        return out


def full_stripe(scheme):
    return scheme.geometry(1 << 40).stripe


def subsets(scheme, size, most=35):
    """Every subset of this size, or a seeded sample where they are many."""
    if math.comb(scheme.shares, size) <= most:
        return list(itertools.combinations(range(scheme.shares), size))
    rng = random.Random(size)
    return [rng.sample(range(scheme.shares), size) for _ in range(most // 3)]


def test_every_registered_scheme_is_under_contract():
    assert {setting.split()[0] for setting in SETTINGS} == set(schemes.NAMES)


def test_its_own_options_make_the_same_scheme_without_a_key(scheme):
    again = schemes.create(scheme.name, scheme.shares, scheme.threshold, scheme.options)
    assert (again.options, again.traits) == (scheme.options, scheme.traits)
    assert again.geometry(123_456) == scheme.geometry(123_456)


def test_a_scheme_under_which_one_backend_learns_something_is_weak(scheme):
    assert 0 <= scheme.traits.privacy < scheme.threshold
    assert scheme.traits.weak == (scheme.traits.privacy == 0)


def test_an_unknown_option_is_refused(setting):
    name, shares, threshold, options = parse(setting)
    with pytest.raises(UsageError, match="no option 'colour'"):
        schemes.create(name, shares, threshold, {**options, "colour": "red"})


def test_geometry_holds_the_payload_and_wastes_little(scheme):
    for size in [1, 4096, 65537, 1 << 20, (8 << 20) - 1]:
        geometry = scheme.geometry(size)
        assert geometry.stripes * geometry.stripe >= size
        assert geometry.chunk % 8 == 0
        assert geometry.chunk <= 16384
    stored = scheme.shares * geometry.stripes * geometry.chunk
    assert stored / size == pytest.approx(scheme.traits.overhead, rel=0.02)


def test_awkward_sizes_come_back_and_the_gaps_stay_the_callers(scheme):
    stripe = full_stripe(scheme)
    for size in [1, 63, 65, 2049, 4096, stripe - 1, stripe, stripe + 1, 3 * stripe + 7]:
        coded = Coded(scheme, size)
        assert coded.decode(range(scheme.shares)[-scheme.threshold :]) == coded.payload
        assert (coded.rows[:, :, -GAP:] == 0xAA).all()


def test_any_threshold_of_shares_give_the_payload_and_the_other_shares(scheme):
    coded = Coded(scheme, 5000)
    for kept in subsets(scheme, scheme.threshold):
        assert coded.decode(kept) == coded.payload
        if lost := [i for i in range(scheme.shares) if i not in kept]:
            assert np.array_equal(coded.repair(lost, kept), coded.rows[lost])


def test_a_range_of_stripes_needs_only_that_range_of_the_shares(scheme):
    coded = Coded(scheme, max(700_000, 4 * full_stripe(scheme)))
    stripe, kept = coded.geometry.stripe, range(scheme.shares)[-scheme.threshold :]
    assert coded.decode(kept, 1, 3) == coded.payload[stripe : 3 * stripe]
    assert coded.decode(kept, 1) == coded.payload[stripe:]
    if scheme.threshold < scheme.shares:
        assert np.array_equal(coded.repair([0], kept, first=2), coded.rows[:1, 2:])


def test_one_share_too_few_is_a_clear_error(scheme):
    coded = Coded(scheme, 100)
    for kept in subsets(scheme, scheme.threshold - 1):
        with pytest.raises(DecodeError, match=f"{scheme.threshold} are needed"):
            coded.decode(kept)
    with pytest.raises(DecodeError):
        scheme.repair_sources([0], [])


@pytest.mark.parametrize("setting", [s for s in SETTINGS if build(s).traits.cipher])
def test_a_cipher_notices_a_wrong_key_a_moved_stripe_and_a_flipped_bit(scheme):
    coded = Coded(scheme, 2 * full_stripe(scheme))
    shares = {i: coded.rows[i, 1:].copy() for i in range(scheme.threshold)}
    for key, first in [(bytes(32), 1), (coded.key, 0)]:
        with pytest.raises(DecodeError, match="fails its check"):
            scheme.decode_stripes(shares, coded.geometry, key, first)
    shares[0][0, 5] ^= 1
    with pytest.raises(DecodeError, match="fails its check"):
        scheme.decode_stripes(shares, coded.geometry, coded.key, 1)


def test_a_chunk_opens_alone_exactly_if_the_scheme_is_systematic(scheme):
    coded = Coded(scheme, 2 * full_stripe(scheme))
    chunks = [coded.rows[i, 1, :-GAP].tobytes() for i in range(scheme.threshold)]
    if scheme.traits.systematic:
        opened = [scheme.open_chunk(chunk, coded.key, 1, i) for i, chunk in enumerate(chunks)]
        assert b"".join(opened) == coded.payload[coded.geometry.stripe :]
    with pytest.raises(DecodeError):
        scheme.open_chunk(chunks[0], coded.key, 0 if scheme.traits.systematic else 1, 0)


def test_standalone_shares_survive_every_loss_within_the_promise_and_no_more(sharing):
    rng = random.Random(1)
    for size in [0, 1, 47, 48, 49, 1000, 70_001]:
        data = rng.randbytes(size)
        shares = sharing.encode(data)
        assert sharing.decode(shares) == data
        lost = rng.sample(range(sharing.shares), sharing.shares - sharing.threshold + 1)
        assert sharing.decode([None if i in lost[1:] else s for i, s in enumerate(shares)]) == data
        with pytest.raises(keylessfs.Error, match="are needed"):
            sharing.decode([None if i in lost else s for i, s in enumerate(shares)])


def test_standalone_shares_need_nothing_from_the_object_that_made_them(setting, sharing):
    name, shares, threshold, options = parse(setting)
    another = keylessfs.scheme(name, shares, threshold, **options)
    assert another.decode(sharing.encode(b"self-contained")) == b"self-contained"


def test_a_damaged_standalone_share_never_gives_wrong_bytes(sharing):
    rng = random.Random(2)
    data = rng.randbytes(3000)
    shares, foreign = sharing.encode(data), sharing.encode(rng.randbytes(3000))
    damaged = [shares[0][:-1], shares[0] + b"x", b"", bytes(len(shares[0]))]
    if sharing.threshold > 1:
        damaged.append(foreign[0])
    for at in [0, 1, 7, 8, 39, *rng.sample(range(len(shares[0])), 6)]:
        damaged.append(shares[0][:at] + bytes([shares[0][at] ^ 1]) + shares[0][at + 1 :])
    spare = [None] * (sharing.shares - sharing.threshold)
    refusals = 0
    for share in damaged:
        try:
            assert sharing.decode([share, *shares[1 : sharing.threshold], *spare]) == data
        except keylessfs.Error:
            refusals += 1
    assert refusals >= 4
