"""Which snapshots a policy keeps, by the rules of restic's `forget`."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from datetime import datetime

from keylessfs.errors import UsageError

Policy = Mapping[str, int]
"""How many to keep under each rule: "last", "hourly" and so on."""

_PERIODS: dict[str, Callable[[datetime], Hashable]] = {
    "hourly": lambda at: (at.date(), at.hour),
    "daily": lambda at: at.date(),
    "weekly": lambda at: at.isocalendar()[:2],
    "monthly": lambda at: (at.year, at.month),
    "yearly": lambda at: at.year,
}


def check(policy: Policy) -> None:
    if not any(count > 0 for count in policy.values()):
        raise UsageError(
            "without a rule, prune would keep nothing. Give one, such as --keep-daily 7."
        )


def reasons(times: Sequence[int], policy: Policy) -> list[list[str]]:
    """For each of the times, which are in order, the rules that keep it.

    A rule keeps the newest snapshot of each of the last periods that have one, in local time.
    """
    check(policy)
    found: list[list[str]] = [[] for _ in times]
    for rule, count in policy.items():
        seen: set[Hashable] = set()
        for at in reversed(range(len(times))):
            when = datetime.fromtimestamp(times[at] // 10**9).astimezone()
            period = at if rule == "last" else _PERIODS[rule](when)
            if len(seen) < count and period not in seen:
                seen.add(period)
                found[at].append(rule)
    return found
