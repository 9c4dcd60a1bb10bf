"""Run many seeds, or replay one."""

import argparse
import multiprocessing
import signal
import sys
import time
import traceback
from collections import Counter
from functools import partial
from itertools import count, islice

from tests.simulation.machines import Machine
from tests.simulation.run import simulate
from tests.simulation.world import THEMES, World

_MOST_CPU = 30


def _guarded(seed, mode):
    asked = Machine.calls_of_all

    def look(*_):
        nonlocal asked
        if asked == Machine.calls_of_all:
            raise SystemError("something spins without asking any backend")
        asked = Machine.calls_of_all

    signal.signal(signal.SIGVTALRM, look)
    signal.setitimer(signal.ITIMER_VIRTUAL, _MOST_CPU, _MOST_CPU)
    try:
        return simulate(seed, **mode)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def _summary(seed, mode):
    start, outcome = time.process_time(), _guarded(seed, mode)
    failure = outcome.failure and (
        f"({outcome.world.theme}) {type(outcome.failure).__name__}: {outcome.failure}"
    )
    tally = outcome.world.tally + Counter({"backend calls": outcome.world.calls})
    return seed, failure, tally, time.process_time() - start


def _replay(seed, mode):
    outcome = _guarded(seed, mode)
    print("\n".join(outcome.lines()))
    if outcome.failure:
        traceback.print_exception(outcome.failure, file=sys.stdout)
    return bool(outcome.failure)


def _many(seeds, jobs, mode):
    summary = partial(_summary, mode=mode)
    failed, total, cpu = 0, Counter(), 0.0
    with multiprocessing.Pool(jobs) as pool:
        for seed, failure, tally, seconds in pool.imap_unordered(summary, seeds, 5):
            total, cpu, failed = total + tally, cpu + seconds, failed + bool(failure)
            if failure:
                print(f"seed {seed}: {' '.join(failure.split()):.300}", flush=True)
    print(", ".join(f"{what} {times}" for what, times in sorted(total.items())))
    ran = len(seeds)
    print(f"{ran - failed} of {ran} seeds pass, at {cpu / ran:.2f} s of CPU each")
    if failed:
        flags = "--line " * mode["lined"] + "--shared " * mode["shared"]
        print(f"`scripts/simulate {flags}--replay SEED` shows what happened.")
    return bool(failed)


def main():
    parser = argparse.ArgumentParser(prog="scripts/simulate", description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=1000, help="how many seeds (1000)")
    parser.add_argument("--first", type=int, default=0, metavar="SEED", help="where to start (0)")
    parser.add_argument("-j", "--jobs", type=int, default=1, help="how many processes (1)")
    parser.add_argument("--replay", type=int, metavar="SEED", help="run one, and print its trace")
    parser.add_argument("--theme", choices=THEMES, help="only the seeds that dwell on this")
    parser.add_argument("--line", action="store_true", help="put all backends behind one line")
    parser.add_argument("--shared", action="store_true", help="let several writers take turns")
    args = parser.parse_args()
    mode = {"lined": args.line, "shared": args.shared}
    if args.shared and args.theme:
        parser.error("--shared has one story for all seeds, so leave out --theme")
    if args.count < 1 or args.jobs < 1:
        parser.error("the number of seeds and of processes must be 1 or more")
    if args.replay is not None:
        return _replay(args.replay, mode)
    seeds = (x for x in count(args.first) if args.theme in (None, World(x).theme))
    return _many(list(islice(seeds, args.count)), args.jobs, mode)


if __name__ == "__main__":
    sys.exit(main())
