"""The chance that a setting fails: equations 12, 13 and 17 of the keyless storage paper.

Failures are summed, not successes: one minus a float near 1 has no digits left to count nines in.
"""

import math
import sys
from dataclasses import dataclass, replace
from functools import lru_cache

from keylessfs.errors import UsageError
from keylessfs.plan.region import Region


@dataclass(frozen=True, slots=True)
class Risk:
    """The chances of three fates, of which each backend meets at most one, independently."""

    read: float
    lying: float
    lost: float

    def __post_init__(self) -> None:
        chances = (self.read, self.lying, self.lost)
        if not (all(chance >= 0 for chance in chances) and sum(chances) < 1):
            raise UsageError(
                "the risks of being read, lying and being lost must each be 0 or more, and add up "
                "to less than 1; write one in a hundred as 0.01 or 1%"
            )


def failure(region: Region, risk: Risk) -> float:
    """The chance of an outcome outside the region: one minus equation 12."""
    read = _binomial(region.backends, risk.read)
    unread = replace(region, backends=0, privacy=0)
    leaked = math.fsum(read[region.privacy + 1 :])
    destroyed = math.fsum(
        chance * _destroyed(region.backends - count, unread, risk)
        for count, chance in enumerate(read[: region.privacy + 1])
    )
    return min(1.0, leaked + destroyed)


def keyed_failure(backends: int, threshold: int, risk: Risk, key: Risk) -> float:
    """One minus equation 13: the same redundancy, under a key that the client must keep."""
    spare = backends - threshold
    key_safe = Region(backends, privacy=backends, spare=spare, liars=spare, liar_cost=1)
    key_stolen = replace(key_safe, privacy=0)
    key_gone = key.lying + key.lost
    return (
        key_gone
        + key.read * failure(key_stolen, risk)
        + (1 - key.read - key_gone) * failure(key_safe, risk)
    )


def nines(chance_of_failure: float) -> float:
    """Equation 17 before it is rounded down."""
    # Rounded, or a failure of 0.1 ** 3 = 0.0010000000000000002 would lose its third nine.
    return abs(round(math.log10(max(chance_of_failure, sys.float_info.min)), 9))


def availability(backends: int, needed: int, uptime: float) -> float:
    """The chance that at least `needed` backends are up."""
    return min(1.0, math.fsum(_binomial(backends, uptime)[needed:]))


@lru_cache(maxsize=4096)
def _destroyed(unread: int, region: Region, risk: Risk) -> float:
    """The chance that too many of the backends that nobody read lie or are lost."""
    lying = risk.lying / (1 - risk.read)
    lost = risk.lost / (1 - risk.read - risk.lying)
    return math.fsum(
        chance * sum(_binomial(unread - liars, lost)[max(0, region.losses(liars) + 1) :])
        for liars, chance in enumerate(_binomial(unread, lying))
    )


@lru_cache(maxsize=4096)
def _binomial(trials: int, chance: float) -> tuple[float, ...]:
    return tuple(
        math.comb(trials, hits) * chance**hits * (1 - chance) ** (trials - hits)
        for hits in range(trials + 1)
    )
