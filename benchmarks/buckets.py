"""Five buckets on a local S3 server, with and without 50 ms added to every request."""

import math
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks import workloads as w
from benchmarks.systems import Keylessfs
from benchmarks.tables import Rows, medians
from tests.s3.proxy import ProxyProcess
from tests.s3.server import ENVIRONMENT, Server

_DELAY = 0.05
_SLOW = 0.5  # so long that the time of a step is its number of round trips
_MIB = 512
_BUCKETS = [f"bucket{number}" for number in range(5)]


def _rounds(proxy: ProxyProcess) -> int:
    """How many times the client had to wait for an answer before it could ask again."""
    count, answered = 0, -math.inf
    for arrival in sorted(request.time for request in proxy.requests()):
        if arrival >= answered:
            count, answered = count + 1, arrival + _SLOW
    return count


def _throughput(system: Keylessfs, proxy: ProxyProcess) -> dict[str, float]:
    found = {}
    for label, delay in (("no delay", 0.0), ("50 ms", _DELAY)):
        proxy.set_delay(delay)
        found[f"write, {label}"] = w.rate(system, lambda path: w.write_large(path, _MIB))
        found[f"read, {label}"] = w.rate(system, w.read_large)
        with system.mounted() as path:
            (path / "large").unlink()
        system.keylessfs("gc")
    return found


def _counts(system: Keylessfs, proxy: ProxyProcess) -> Rows:
    rows: Rows = []

    def count(label: str, work: Callable[[], object], *, trips: bool = False) -> None:
        proxy.set_delay(_SLOW if trips else _DELAY)
        proxy.clear()
        work()
        rows.append({"work": label, "requests": len(proxy.requests())})
        rows[-1]["round trips"] = _rounds(proxy) if trips else None
        proxy.set_delay(_DELAY)

    path = system.path
    try:
        count("mount", system.mount, trips=True)
        w.sync_often(path, 2)
        time.sleep(1)  # the first commit's clean-up
        count("a small fsync", lambda: w.sync_often(path, 1), trips=True)
        count(
            "10,000 small files in", lambda: (w.create_small(path, 10_000), w.sync_often(path, 1))
        )
        count("1 GiB in", lambda: w.write_large(path, 1024))
        count("unmount", system.unmount)
        system.mount()
        count("10,000 small files out", lambda: w.read_small(path, 10_000))
        count("1 GiB out", lambda: w.read_large(path))
        count("fsck --quick of all that", lambda: system.keylessfs("fsck", "--quick"))
    finally:
        system.unmount()
    return rows


def run(folder: Path, rounds: int) -> tuple[Rows, Rows]:
    with Server(folder / "server", _BUCKETS) as server, ProxyProcess(server.port) as proxy:
        config = "".join(server.config(bucket, endpoint=proxy.endpoint) for bucket in _BUCKETS)
        system = Keylessfs(folder / "system", config, ENVIRONMENT)
        found = medians([_throughput(system, proxy) for _ in range(rounds)])
        speeds: Rows = [
            {"large": work, "no delay, MiB/s": near, "50 ms, MiB/s": far, "ratio": far / near}
            for work in ("write", "read")
            for near, far in [(found[f"{work}, no delay"], found[f"{work}, 50 ms"])]
        ]
        return speeds, _counts(system, proxy)
