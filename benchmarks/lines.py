"""Five buckets behind one household's line, beside restic and the line's own limit."""

import os
import random
import shutil
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from operator import attrgetter
from pathlib import Path

from benchmarks.clients import BUCKETS, Client, CommandFailed, Cost, KeylessfsClient, ResticClient
from benchmarks.systems import MIB
from benchmarks.tables import Rows
from tests.line import Line
from tests.s3.server import Server

LINES = {"slow": (2, 16), "home": (20, 100), "fast": (500, 500)}
"""Mbit/s up and down."""
_SLOWEST = 0.5
_SECONDS = 20
_OUTAGE = 45
_FOLDERS, _FILES, _FILE_SIZE = 20, 100, 13_000
_MB = 1e6


def _noise(path: Path, size: float) -> Path:
    with path.open("wb") as file:
        for at in range(0, int(size), MIB):
            file.write(os.urandom(min(MIB, int(size) - at)))
    return path


def _tree(path: Path) -> Path:
    """26 MB in 2,000 files, which compress to half."""
    generator = random.Random(0)
    for folder in range(_FOLDERS):
        (path / str(folder)).mkdir(parents=True)
        for file in range(_FILES):
            (path / str(folder) / str(file)).write_text(generator.randbytes(_FILE_SIZE // 2).hex())
    return path


@contextmanager
def _busy_processor() -> Iterator[None]:
    spin = [sys.executable, "-c", "while True: pass"]
    spinners = [subprocess.Popen(spin) for _ in range(os.cpu_count() or 1)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


class _Trial:
    """Both clients behind one line, and the figures so far."""

    def __init__(self, folder: Path, server: Server, name: str, line: Line) -> None:
        self.folder, self.name, self.line = folder / name, name, line
        self.ours = KeylessfsClient(self.folder / "keylessfs", line, server, name)
        self.clients = self.ours, ResticClient(self.folder / "restic", line, server, name)
        self.rows: Rows = []
        self.memory = [0.0, 0.0]

    def row(self, figure: str, values: Sequence[object], limit: object) -> None:
        both = dict(zip(("keylessfs", "restic"), values, strict=True))
        self.rows.append({"figure": figure, **both, "the line's limit": limit})

    def each(self, work: Callable[[Client], Cost], *, cold: bool = True) -> list[Cost]:
        for client in self.clients if cold else ():
            client.forget()
        costs = [work(client) for client in self.clients]
        self.memory = [max(x.memory, peak) for x, peak in zip(costs, self.memory, strict=True)]
        return costs

    def write(self, label: str = "write") -> None:
        size = self.line.up.rate * _SECONDS / self.ours.overhead
        file = _noise(self.folder / "written", size)
        costs = self.each(lambda client: client.store(file))
        pairs = [(x, size * client.overhead) for x, client in zip(costs, self.clients, strict=True)]
        label = f"{label} {size / _MB:,.1f} MB"
        self.row(f"{label}: seconds", [x.seconds for x in costs], float(_SECONDS))
        self.row(f"{label}: times the least bytes", [x.up / y for x, y in pairs], 1.0)
        times = [x.seconds * self.line.up.rate / y for x, y in pairs]
        self.row(f"{label}: times the least time", times, 1.0)
        file.unlink()

    def read(self) -> None:
        size = self.line.down.rate * _SECONDS
        file = _noise(self.folder / "large", size)
        self.each(lambda client: client.store(file, directly=True))
        costs, label = self.each(lambda client: client.restore(file)), f"read {size / _MB:,.0f} MB"
        self.row(f"{label}: times its size", [x.down / size for x in costs], 1.0)
        speeds = [_SECONDS / x.seconds for x in costs]
        self.row(f"{label}: part of the line's speed", speeds, 1.0)
        # restic caches no file data, so it would only take another 20 s to show the same.
        again = self.ours.restore(file).down / _MB
        self.row(f"{label} again, in a new process: MB", [again, None], None)
        file.unlink()

    def restore(self, tree: Path) -> None:
        least = _FOLDERS * _FILES * _FILE_SIZE / 2
        self.each(lambda client: client.store(tree, directly=True))

        def medians() -> list[Cost]:
            runs = [self.each(lambda client: client.restore(tree)) for _ in range(3)]
            return [sorted(x, key=attrgetter("seconds"))[1] for x in zip(*runs, strict=True)]

        idle = medians()
        with _busy_processor():
            busy = medians()
        for label, costs in ("restore a 26 MB tree", idle), ("the same, processor busy", busy):
            rate = self.line.down.rate
            self.row(f"{label}: MB", [x.down / _MB for x in costs], least / _MB)
            self.row(f"{label}: seconds", [x.seconds for x in costs], least / rate)
        listings = self.each(lambda client: client.list(tree))
        self.row("`ls -lR` of 2,000 files: MB", [x.down / _MB for x in listings], None)

    def respond(self, tree: Path) -> None:
        idle, loaded = self._latencies(tree, loaded=False), self._latencies(tree, loaded=True)
        for label, alone, beside in zip(("small read", "listing"), idle, loaded, strict=True):
            self.row(f"cold {label}, idle line: ms", [alone * 1000, None], None)
            self.row(f"cold {label} during an upload: times that", [beside / alone, None], 1.0)

    def _latencies(self, tree: Path, *, loaded: bool) -> tuple[float, float]:
        """The mean times of the same reads and listings, each on a new mount with no cache."""
        system, done, rate = self.ours.system, threading.Event(), self.line.up.rate

        def upload() -> None:
            with (system.path / "bulk").open("wb", buffering=0) as file:
                while not done.is_set():
                    file.write(os.urandom(MIB))

        def timed(work: Callable[[], object]) -> float:
            time.sleep(0.3)
            start = time.perf_counter()
            work()
            return time.perf_counter() - start

        self.ours.forget()
        system.mount()
        with ThreadPoolExecutor(1) as thread:
            try:
                uploading = thread.submit(upload) if loaded else None
                time.sleep(3 if loaded else 0)
                folders = [system.path / tree.name / str(x) for x in range(_FOLDERS)]
                # Far apart and first, since reading one part of the tree brings its neighbours.
                listings = [timed(partial(_list, x)) for x in (folders[3], folders[14])]
                reads = [timed((x / "50").read_bytes) for x in folders[::4]]
                self.memory[0] = max(self.memory[0], system.peak_memory())
            finally:
                done.set()
                self.line.up.rate = max(rate, 50 * _MB)  # what is left would take minutes
                thread.shutdown()
                system.unmount()
                self.line.up.rate = rate
        if uploading:
            uploading.result()
        return statistics.mean(reads), statistics.mean(listings)

    def outage(self) -> None:
        """Both clients are copying when the line drops."""
        size, line = self.line.up.rate * 2, self.line
        file, start = _noise(self.folder / "interrupted", size), line.up.bytes

        def copy(client: Client) -> str:
            try:
                client.store(file)
            except CommandFailed:
                return "fails"
            return "ends well"

        with ThreadPoolExecutor(2) as threads:
            copies = [threads.submit(copy, client) for client in self.clients]
            # More than restic has to send, so keylessfs has opened its volume, and is not done.
            while line.up.bytes < start + 1.5 * size and not copies[0].done():
                time.sleep(0.01)
            line.cut()
            under_way = [not each.done() for each in copies]
            time.sleep(_OUTAGE)
            line.restore()
        ends = [x.result() if cut else None for x, cut in zip(copies, under_way, strict=True)]
        if ends[0] == "ends well":
            self.ours.restore(file)
        self.row(f"the line drops for {_OUTAGE} s during a copy", ends, None)


def _list(folder: Path) -> None:
    for path in folder.iterdir():
        path.lstat()


def run(folder: Path, names: Sequence[str]) -> tuple[Rows, ...]:
    if not shutil.which("restic"):
        raise RuntimeError("restic is not installed: apt-get install restic")
    tree, trials = _tree(folder / "tree"), []
    with Server(folder / "server", BUCKETS) as server:
        try:
            for name in names or LINES:
                trials.append(trial := _Trial(folder, server, name, Line(*LINES[name])))
                trial.write()
                trial.restore(tree)
                trial.read()
                trial.respond(tree)
                if name == "slow":
                    rate, trial.line.up.rate = trial.line.up.rate, _SLOWEST * _MB / 8
                    trial.write(f"at {_SLOWEST} Mbit/s up, write")
                    trial.line.up.rate = rate
            # These only wait, so all lines drop at the same time.
            with ThreadPoolExecutor(len(trials)) as threads:
                list(threads.map(_Trial.outage, trials))
        finally:
            for trial in trials:
                trial.line.close()
    return tuple(map(_table, trials))


def _table(trial: _Trial) -> Rows:
    trial.row("peak memory: MiB", trial.memory, None)
    heading = "{} line, {} / {} Mbit/s".format(trial.name, *LINES[trial.name])
    return [{heading: row.pop("figure"), **row} for row in trial.rows]
