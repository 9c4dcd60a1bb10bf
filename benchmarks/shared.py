"""Several writers: what sharing costs a mount that is alone, a turn, and parallel puts."""

import copy
import os
import shutil
import statistics
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from benchmarks import workloads as w
from benchmarks.clients import BUCKETS
from benchmarks.systems import KEYLESSFS, MIB, Keylessfs, System
from benchmarks.tables import Rows, medians
from tests.line import Line
from tests.s3.proxy import ProxyProcess
from tests.s3.server import ENVIRONMENT, Server

_LARGE_MIB, _SMALL_FILES = 1024, 10_000
_ROUND_TRIP = 0.06
_TURNS = 5
_IDLE = 4.5  # by when a mount has handed its turn back
_WRITERS = 4
_UP, _DOWN = 10, 50
_PUT_MIB = 30


class _Shared(Keylessfs):
    def command(self) -> Sequence[object]:
        return [*super().command(), "--shared"]


def _alone(folder: Path, rounds: int) -> Rows:
    works = {
        "large write, MiB/s": lambda path: w.write_large(path, _LARGE_MIB),
        "create, files/s": lambda path: w.create_small(path, _SMALL_FILES),
    }
    rows: Rows = []
    for label, work in works.items():
        found = []
        for _ in range(rounds):
            speeds = {}
            for name, kind in ("exclusive", Keylessfs), ("shared", _Shared):
                with tempfile.TemporaryDirectory(dir=folder) as place:
                    speeds[name] = w.rate(kind(Path(place)), work, durable=True)
            found.append(speeds)
        speed = medians(found)
        rows.append({"alone": label, **speed, "ratio": speed["shared"] / speed["exclusive"]})
    return rows


def _turn(folder: Path, server: Server) -> Rows:
    """Two mounts change the volume by turns, so each finds a commit that it has not read."""
    with ProxyProcess(server.port) as proxy, ExitStack() as stack:
        config = "".join(server.config(x, "turn", endpoint=proxy.endpoint) for x in BUCKETS)
        first = _Shared(folder / "first", config, ENVIRONMENT)
        paths = [stack.enter_context(x.mounted()) for x in (first, _another(first, "second"))]
        proxy.set_delay(_ROUND_TRIP)
        found = []
        for number in range(_TURNS):
            proxy.clear()
            start = time.perf_counter()
            (paths[number % 2] / str(number)).mkdir()
            seconds, taking = time.perf_counter() - start, len(proxy.requests())
            time.sleep(_IDLE)
            found.append((seconds, taking, len(proxy.requests())))
        proxy.clear()
        time.sleep(2 * _IDLE)
        idle = len(proxy.requests())
    seconds, taking, whole = (statistics.median(column) for column in zip(*found, strict=True))
    return [
        {"behind 60 ms": "mkdir that takes a free turn, seconds", "figure": seconds},
        {"behind 60 ms": "its requests", "figure": taking},
        {"behind 60 ms": "with 3 s idle, the commit and handing back", "figure": whole},
        {"behind 60 ms": "requests of two idle mounts", "figure": idle},
    ]


def _another(system: Keylessfs, name: str) -> Keylessfs:
    """Another machine, with a copy of the config."""
    other = copy.copy(system)
    System.__init__(other, system.folder.parent / name)
    other.environment |= ENVIRONMENT
    other.config = Path(shutil.copy(system.config, other.folder))
    return other


def _put(folder: Path, server: Server, writers: int) -> float:
    """MiB a second, of all writers together."""
    config = "".join(server.config(bucket, folder.name) for bucket in BUCKETS)
    first = Keylessfs(folder / "first", config, ENVIRONMENT)
    machines = [_another(first, str(number)) for number in range(writers)]

    def put(machine: Keylessfs) -> None:
        machine.run(*KEYLESSFS, "put", machine.config, machine.folder / "part", machine.folder.name)

    with ExitStack() as stack, ThreadPoolExecutor(writers) as pool:
        for machine in machines:
            port = stack.enter_context(Line(_UP, _DOWN, _ROUND_TRIP)).forward(server.port)
            text = machine.config.read_text().replace(server.endpoint, f"http://127.0.0.1:{port}")
            machine.config.write_text(text)
            (machine.folder / "part").write_bytes(os.urandom(_PUT_MIB * MIB))
        start = time.perf_counter()
        list(pool.map(put, machines))
        seconds = time.perf_counter() - start
    first.run(*KEYLESSFS, "get", first.config, "/", folder / "back")
    for machine in machines:
        first.run("cmp", machine.folder / "part", folder / "back" / machine.folder.name)
    return writers * _PUT_MIB / seconds


def _parallel(folder: Path, server: Server, rounds: int) -> Rows:
    speeds = {
        writers: statistics.median(
            _put(folder / f"put{writers}-{number}", server, writers) for number in range(rounds)
        )
        for writers in (1, _WRITERS)
    }
    return [
        {"writers": writers, "MiB/s": speed, "times one writer": speed / speeds[1]}
        for writers, speed in speeds.items()
    ]


def run(folder: Path, rounds: int) -> tuple[Rows, Rows, Rows]:
    alone = _alone(folder, rounds)
    with Server(folder / "server", BUCKETS) as server:
        return alone, _turn(folder, server), _parallel(folder, server, rounds)
