"""Speed with backends gone or hung, and the speed of repair."""

import shutil
import signal
import sys
import time
from pathlib import Path

from benchmarks import workloads as w
from benchmarks.systems import Keylessfs, cool
from benchmarks.tables import Rows, medians

_MIB = 2048
_COMPARISONS = {
    "write, one hangs halfway": "write",
    "read, one hangs halfway": "read",
    "read, two gone": "read",
    "repair of two, as file data": "write",
}


def _round(folder: Path) -> dict[str, float]:
    def hang() -> None:
        assert system.daemon
        system.daemon.send_signal(signal.SIGUSR1)

    system = Keylessfs(folder)
    system.program = [sys.executable, "-m", "benchmarks.hanging"]
    found = {
        "write": w.rate(system, lambda path: w.write_large(path, _MIB)),
        "read": w.rate(system, w.read_large),
        "read, one hangs halfway": w.rate(system, lambda path: w.read_large(path, hang)),
    }
    for backend in system.backends[:2]:
        shutil.rmtree(backend)
        backend.mkdir()
    found["read, two gone"] = w.rate(system, w.read_large)
    cool()
    start = time.perf_counter()
    system.keylessfs("fsck", "--repair", codes=[1])
    found["repair of two, as file data"] = _MIB / (time.perf_counter() - start)
    with system.mounted() as path:
        (path / "large").unlink()
    system.keylessfs("gc")
    found["write, one hangs halfway"] = w.rate(system, lambda x: w.write_large(x, _MIB, hang))
    shutil.rmtree(folder)
    return found


def run(folder: Path, rounds: int) -> Rows:
    found = medians([_round(folder / "system") for _ in range(rounds)])
    return [
        {"work": work, "MiB/s": found[work], "beside a healthy": healthy}
        | {"of MiB/s": found[healthy], "ratio": found[work] / found[healthy]}
        for work, healthy in _COMPARISONS.items()
    ]
