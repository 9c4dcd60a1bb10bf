import itertools
import random

import pytest
import reedsolo

from keylessfs.schemes import shamir
from keylessfs.schemes.base import DecodeError

SECRET = bytes(range(200, 232))


@pytest.mark.parametrize(("count", "threshold"), [(1, 1), (3, 1), (5, 3), (6, 6)])
def test_any_threshold_of_shares_give_the_secret_and_every_other_share(count, threshold):
    shares = shamir.split(SECRET, count, threshold)
    for kept in itertools.permutations(range(count), threshold):
        some = {i: shares[i] for i in kept}
        assert shamir.combine(some) == SECRET
    assert [shamir.extend(some, i) for i in range(count)] == shares


def test_share_i_is_the_polynomial_at_i_plus_1(monkeypatch):
    reedsolo.init_tables(0x11D)
    monkeypatch.setattr(shamir.os, "urandom", lambda size: bytes(range(1, size + 1)))
    expected = [bytes([reedsolo.gf_poly_eval([3, 2, 1, 77], x)]) for x in range(1, 65)]
    assert shamir.split(bytes([77]), 64, 4) == expected


def test_below_the_threshold_every_secret_is_equally_likely():
    seen = dict(enumerate(shamir.split(b"s", 5, 3)[:2]))
    assert len({shamir.combine({**seen, 4: bytes([guess])}) for guess in range(256)}) == 256


@pytest.mark.parametrize(("count", "threshold"), [(5, 3), (8, 3), (9, 1)])
def test_recover_outvotes_half_of_the_spare_shares(count, threshold):
    rng = random.Random(count)
    for wrong in range((count - threshold) // 2 + 1):
        shares = dict(enumerate(shamir.split(SECRET, count, threshold)))
        shares.update((i, rng.randbytes(32)) for i in rng.sample(range(count), wrong))
        assert shamir.recover(shares, threshold) == SECRET


def test_recover_refuses_shares_that_disagree_beyond_repair():
    shares = dict(enumerate(shamir.split(SECRET, 4, 3)))
    with pytest.raises(DecodeError, match="disagree"):
        shamir.recover({**shares, 1: bytes(32)}, 3)


@pytest.mark.parametrize("shares", [{}, {0: b"a", 1: b"ab"}, {-1: b"a"}, {255: b"a"}])
def test_what_cannot_be_shares_is_refused(shares):
    with pytest.raises(DecodeError):
        shamir.combine(shares)
