import itertools
import math
from fractions import Fraction

import pytest

from keylessfs.errors import UsageError
from keylessfs.plan import odds
from keylessfs.plan.odds import Risk
from keylessfs.plan.region import Region

RISK = Risk(0.05, 0.02, 0.1)


def chance_of(backends, risk, happens):
    """By walking every backend's fate, one outcome at a time."""
    chances = {"r": risk.read, "d": risk.lying, "e": risk.lost}
    chances["-"] = 1 - sum(chances.values())
    return sum(
        math.prod(chances[fate] for fate in fates)
        for fates in itertools.product(chances, repeat=backends)
        if happens(*map(fates.count, "rde"))
    )


@pytest.mark.parametrize(("n", "m", "c"), [(5, 3, 2), (6, 2, 1), (6, 4, 1), (3, 1, 0), (4, 4, 3)])
def test_failure_is_every_outcome_that_is_not_survived(n, m, c):
    volume = chance_of(n, RISK, lambda r, d, e: r > c or d + e > n - m or d >= m)
    code = chance_of(n, RISK, lambda r, d, e: r > c or 2 * d + e > n - m)
    assert odds.failure(Region.of_volume(n, m, c), RISK) == pytest.approx(volume, rel=1e-9)
    assert odds.failure(Region.of_code(n, m, c), RISK) == pytest.approx(code, rel=1e-9)


def test_a_keyed_design_fails_with_its_key():
    key = Risk(0.03, 0.01, 0.02)
    whole = chance_of(5, RISK, lambda r, d, e: d + e <= 2)
    whole_and_unread = chance_of(5, RISK, lambda r, d, e: d + e <= 2 and r == 0)
    expected = 1 - (0.94 * whole + 0.03 * whole_and_unread)
    assert odds.keyed_failure(5, 3, RISK, key) == pytest.approx(expected, rel=1e-9)


def test_nines_are_counted_far_past_the_precision_of_a_float():
    p = Fraction(1, 1000)
    exact = sum(math.comb(64, k) * p**k * (1 - p) ** (64 - k) for k in range(33, 65))
    failure = odds.failure(Region.of_volume(64, 32, 31), Risk(0, 0, 0.001))
    assert failure / float(exact) == pytest.approx(1)
    assert math.floor(odds.nines(failure)) == len(str(int(1 / exact))) - 1 == 80


def test_an_exact_power_of_ten_keeps_its_last_nine():
    assert odds.nines(odds.failure(Region.of_volume(3, 1, 0), Risk(0, 0, 0.1))) == 3


@pytest.mark.parametrize("chances", [(-0.1, 0, 0), (0.4, 0.4, 0.4), (math.nan, 0, 0)])
def test_impossible_risks_are_refused(chances):
    with pytest.raises(UsageError, match="less than 1"):
        Risk(*chances)
