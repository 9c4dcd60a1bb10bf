"""A nightly backup beside restic's, of the same tree, over the same line, to the same S3 server."""

import random
import resource
import shutil
import statistics
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.systems import KEYLESSFS, Keylessfs, System
from benchmarks.tables import Rows
from tests.line import Line
from tests.s3.server import ACCESS_KEY, ENVIRONMENT, SECRET_KEY, Server

_BUCKETS = [f"bucket{number}" for number in range(5)]
_A_FOLDER = 100


class _Cost(NamedTuple):
    sent: float
    """In MB."""
    seconds: float
    cpu: float


class _Ours(Keylessfs):
    def __init__(self, folder: Path, server: Server, endpoint: str) -> None:
        config = "".join(server.config(x, folder.name, endpoint=endpoint) for x in _BUCKETS)
        super().__init__(folder, config, ENVIRONMENT)

    def back_up(self, tree: Path) -> None:
        self.run(*KEYLESSFS, "put", self.config, tree, "/", "--update", "--delete")

    def snapshot(self) -> None:
        self.keylessfs("snapshot", "create")


class _Restic(System):
    def __init__(self, folder: Path, endpoint: str) -> None:
        super().__init__(folder)
        self.environment |= {
            "RESTIC_REPOSITORY": f"s3:{endpoint}/restic/{folder.name}",
            "RESTIC_PASSWORD": "benchmark",
            "RESTIC_CACHE_DIR": str(folder / "cache"),
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
            "AWS_DEFAULT_REGION": "us-east-1",
        }
        self.run("restic", "init")

    def back_up(self, tree: Path) -> None:
        self.run("restic", "backup", "--quiet", tree)


class _Pair:
    """Both programs, each with a new repository, and a tree of `files` small files."""

    def __init__(self, folder: Path, server: Server, line: Line, files: int, size: int) -> None:
        endpoint = f"http://127.0.0.1:{line.forward(server.port)}"
        self._line, self.tree = line, folder / "tree"
        self.ours = _Ours(folder / f"keylessfs-{size}", server, endpoint)
        self._restic = _Restic(folder / f"restic-{size}", endpoint)
        chance = random.Random(size)
        words = [chance.randbytes(4).hex() for _ in range(500)]
        for number in range(files):
            path = self.tree / f"folder{number // _A_FOLDER}" / f"file{number}"
            path.parent.mkdir(parents=True, exist_ok=True)
            text = number % 2 and " ".join(chance.choices(words, k=size // 9)).encode()
            path.write_bytes(text or chance.randbytes(size))

    def back_up(self) -> tuple[_Cost, _Cost]:
        return self._measure(self.ours), self._measure(self._restic)

    def _measure(self, system: _Ours | _Restic) -> _Cost:
        before = self._counters()
        system.back_up(self.tree)
        return _Cost(*(now - then for now, then in zip(self._counters(), before, strict=True)))

    def _counters(self) -> _Cost:
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        return _Cost(self._line.up.bytes / 1e6, time.perf_counter(), used.ru_utime + used.ru_stime)


def _row(measure: str, ours: float, theirs: float) -> dict[str, object]:
    return {"measure": measure, "keylessfs": ours, "restic": theirs, "ratio": ours / theirs}


def _sent(pair: _Pair) -> Rows:
    def night(label: str) -> dict[str, object]:
        ours, theirs = pair.back_up()
        pair.ours.snapshot()
        return _row(f"{label}, MB sent", ours.sent, theirs.sent)

    video = random.Random(0).randbytes(20_000_000)
    (pair.tree / "video").write_bytes(video)
    rows = [night("first backup"), night("unchanged")]
    (pair.tree / "video").rename(pair.tree / "holiday")
    rows.append(night("the video renamed"))
    (pair.tree / "folder0").rename(pair.tree / "moved")
    rows.append(night("a folder renamed"))
    (pair.tree / "holiday").write_bytes(video[:7_000_001] + b"edit" + video[7_000_001:])
    return [*rows, night("4 bytes inserted in the video")]


def _unchanged(pair: _Pair, files: int, rounds: int) -> Rows:
    pair.back_up()
    runs = [pair.back_up() for _ in range(rounds)]
    ours, theirs = (
        _Cost(*map(statistics.median, zip(*each, strict=True))) for each in zip(*runs, strict=True)
    )
    label = f"{files:,} files unchanged"
    return [
        _row(f"{label}, s", ours.seconds, theirs.seconds),
        _row(f"{label}, s of CPU", ours.cpu, theirs.cpu),
        _row(f"{label}, the second night, s", runs[0][0].seconds, runs[0][1].seconds),
    ]


def run(folder: Path, rounds: int, files: int = 100_000) -> Rows:
    if not shutil.which("restic"):
        raise RuntimeError("this part needs restic: apt-get install restic")
    with Server(folder / "server", [*_BUCKETS, "restic"]) as server, Line(100, 100, 0.02) as line:
        rows = _sent(_Pair(folder / "mixed", server, line, 2000, 5000))
        return rows + _unchanged(_Pair(folder / "many", server, line, files, 100), files, rounds)
