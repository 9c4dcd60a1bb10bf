"""Time short pieces of work against each other, on a machine that others use too."""

import time
from collections.abc import Callable, Sequence

Work = Callable[[], object]

_PASSES = 8


def fastest(groups: Sequence[Sequence[Work]], seconds: float) -> list[list[float]]:
    """The least time that each work took, given `seconds` for each group.

    The works of a group take turns, so a busy spell slows them all. The groups take turns too,
    so that none is timed only during such a spell.
    """
    best = [[float("inf")] * len(works) for works in groups]
    for _ in range(_PASSES):
        for works, times in zip(groups, best, strict=True):
            end = time.process_time() + seconds / _PASSES
            while time.process_time() < end:
                times[:] = map(min, times, map(_time, works))
    return best


def _time(work: Work) -> float:
    """The greater of wall and CPU time.

    Threads must not hide work, and under load a virtual machine's CPU clock can stand still.
    """
    work()  # So that the timed call finds its own data in the cache, not its rival's.
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return max(time.process_time() - cpu, time.perf_counter() - wall)
