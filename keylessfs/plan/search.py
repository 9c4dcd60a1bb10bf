"""Choose among the settings: those worth having, or the cheapest that meet a target."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from keylessfs import schemes
from keylessfs.plan import odds
from keylessfs.plan.candidates import Given, candidates, example, names
from keylessfs.plan.odds import Risk
from keylessfs.plan.region import Region, region
from keylessfs.schemes.base import MAX_SHARES, Resilience, Scheme


@dataclass(frozen=True, slots=True)
class Target:
    nines: float = 0
    vector: Resilience | None = None

    def met_by(self, survived: Region, risk: Risk) -> bool:
        if self.vector and self.vector not in survived:
            return False
        return not self.nines or odds.nines(odds.failure(survived, risk)) >= self.nines


@dataclass(frozen=True, slots=True)
class Plan:
    scheme: Scheme
    failure: float

    @property
    def secrecy(self) -> Literal["perfect", "cipher", "weak"]:
        traits = self.scheme.traits
        return "weak" if traits.weak else "cipher" if traits.cipher else "perfect"


def settings(backends: int, given: Given) -> list[Scheme]:
    """All that fit, or the scheme's own refusal, which names the nearest that would work."""
    fitting = names(given)
    thresholds = _thresholds(backends, given) if 1 <= backends <= MAX_SHARES else []
    found = [s for name in fitting for s in candidates(name, backends, thresholds, given)]
    return found or [schemes.create(fitting[0], backends, given.threshold, given.options)]


def worth_having(choice: Iterable[Scheme], risk: Risk) -> list[Plan]:
    """Safest first, without any that another with the same kind of secrecy matches on both counts.

    Weak settings show only where there is nothing else.
    """
    plans = [Plan(scheme, odds.failure(region(scheme), risk)) for scheme in choice]
    plans = [plan for plan in plans if plan.secrecy != "weak"] or plans
    cheapest: dict[str, float] = {}
    kept = []
    for plan in sorted(plans, key=lambda plan: (plan.failure, plan.scheme.traits.overhead)):
        if plan.scheme.traits.overhead < cheapest.get(plan.secrecy, math.inf):
            cheapest[plan.secrecy] = plan.scheme.traits.overhead
            kept.append(plan)
    return kept


def meeting(target: Target, backends: int, risk: Risk, given: Given) -> list[Plan]:
    """The settings worth having that meet the target, cheapest first."""
    # No scheme hides data from as many backends as can read it, which rules out most thresholds
    # before any code is built.
    thresholds = [
        threshold
        for threshold in _thresholds(backends, given)
        if target.met_by(Region.of_volume(backends, threshold, threshold - 1), risk)
    ]
    found = [
        scheme
        for name in (names(given) if thresholds else [])
        for scheme in candidates(name, backends, thresholds, given)
        if target.met_by(region(scheme), risk)
    ]
    weak_scheme = given.scheme is not None and example(given.scheme).traits.weak
    if not (weak_scheme or given.threshold or given.options):
        # A low target is no reason to recommend a setting that leaks.
        found = [scheme for scheme in found if not scheme.traits.weak]
    return sorted(worth_having(found, risk), key=lambda plan: plan.scheme.traits.overhead)


def fewest_backends(target: Target, risk: Risk, given: Given) -> int | None:
    counts = range(1, MAX_SHARES + 1)
    return next((count for count in counts if meeting(target, count, risk, given)), None)


def _thresholds(backends: int, given: Given) -> list[int]:
    return [m for m in range(1, backends + 1) if given.threshold in (None, m)]
