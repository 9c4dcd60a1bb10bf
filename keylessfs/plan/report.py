"""A plan's figures, as data and as words."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from keylessfs.columns import columns
from keylessfs.plan import odds
from keylessfs.plan.odds import Risk
from keylessfs.plan.region import Region, describe, region
from keylessfs.plan.search import Plan
from keylessfs.schemes.base import Scheme
from keylessfs.schemes.quorum import write_quorum

_ROWS = 10


@dataclass(frozen=True, slots=True)
class Assumptions:
    risk: Risk
    key_risk: Risk
    """To the key of the design that a plan is compared with."""
    uptime: float


def figures(plan: Plan, assumed: Assumptions) -> dict[str, Any]:
    scheme = plan.scheme
    n, m = scheme.shares, scheme.threshold
    bare = Region.of_code(n, m, scheme.traits.privacy)
    return {
        "scheme": scheme.name,
        "backends": n,
        "threshold": m,
        "options": dict(scheme.options),
        "secrecy": plan.secrecy,
        **asdict(region(scheme).vector),
        "trade": region(scheme).trade,
        "overhead": scheme.traits.overhead,
        **_chances(plan.failure),
        "bare_code": {"trade": bare.trade, **_chances(odds.failure(bare, assumed.risk))},
        "keyed": _chances(odds.keyed_failure(n, m, assumed.risk, assumed.key_risk)),
        "write_quorum": write_quorum(n, m),
        "read_availability": odds.availability(n, m, assumed.uptime),
        "write_availability": odds.availability(n, write_quorum(n, m), assumed.uptime),
        "init": init_command(scheme),
    }


def init_command(scheme: Scheme) -> str:
    words = ["keylessfs init volume.toml", f"--scheme {scheme.name} --threshold {scheme.threshold}"]
    words += [f"--option {key}={value}" for key, value in scheme.options.items()]
    words += ["--allow-weak"] if scheme.traits.weak else []
    words += [f"--backend URL{number}" for number in range(1, scheme.shares + 1)]
    return " ".join(words)


def title(scheme: Scheme) -> str:
    options = "".join(f" {key}={value}" for key, value in scheme.options.items())
    return f"{scheme.name} {scheme.threshold}-of-{scheme.shares}{options}"


def words(plans: Sequence[Plan], assumed: Assumptions) -> str:
    """A table of the plans, then the first of them in full."""
    rows = [("setting", "secrecy", "(c, d, e)", "overhead", "probability", "nines")]
    for plan in plans[:_ROWS]:
        row = figures(plan, assumed)
        vector, overhead = "({c}, {d}, {e})".format(**row), f"{row['overhead']:.2f}x"
        rows.append(
            (title(plan.scheme), plan.secrecy, vector, overhead, _odds(row), str(row["nines"]))
        )
    more = [f"and {len(plans) - _ROWS} more; --json lists all"] if len(plans) > _ROWS else []
    scheme, first = plans[0].scheme, figures(plans[0], assumed)
    bare, keyed, up = first["bare_code"], first["keyed"], _percent(assumed.uptime)
    readable, writable = (_share(first[f"{use}_availability"]) for use in ("read", "write"))
    details = [
        ("survives", describe(scheme)),
        ("secrecy", scheme.traits.secrecy),
        ("readable", f"{readable}, if each backend is up {up} of it"),
        ("writable", f"{writable}, with a quorum of {first['write_quorum']}"),
        ("bare code", f"{_rated(bare)}, without a volume's tags ({bare['trade']})"),
        ("keyed design", f"{_rated(keyed)}, if its key is {_fates(assumed.key_risk, 'altered')}"),
    ]
    return "\n".join(
        [
            f"Each backend is {_fates(assumed.risk, 'lying')}.",
            "",
            *columns(rows),
            *more,
            "",
            title(scheme),
            *(f"  {line}" for line in columns(details)),
            "",
            init_command(scheme),
        ]
    )


def _chances(failure: float) -> dict[str, Any]:
    return {
        "probability": 1 - failure,
        "failure": failure,
        "nines": math.floor(odds.nines(failure)),
    }


def _odds(chances: dict[str, Any]) -> str:
    if chances["nines"] >= 9:
        return f"1 - {chances['failure']:.1e}"
    return f"{chances['probability']:.9f}"


def _rated(chances: dict[str, Any]) -> str:
    return f"{_odds(chances)} ({chances['nines']} nine{'' if chances['nines'] == 1 else 's'})"


def _fates(risk: Risk, second: str) -> str:
    read, changed, lost = map(_percent, (risk.read, risk.lying, risk.lost))
    return f"read with chance {read}, {second} {changed}, lost {lost}"


def _share(time: float) -> str:
    return f"{'over 0.999999999' if time > 0.999999999 else format(time, '.9g')} of the time"


def _percent(chance: float) -> str:
    return f"{chance * 100:g}%"
