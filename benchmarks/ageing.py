"""What years of use do to a volume, and how gc's work grows. The backends are in memory."""

import random
import stat
import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager

import trio

from benchmarks.tables import Rows
from keylessfs import schemes
from keylessfs.backends.memory import MemoryBackend
from keylessfs.fs.filesystem import Filesystem, create_filesystem, open_filesystem
from keylessfs.fs.records import ROOT, Caller
from keylessfs.store.host import Host
from keylessfs.upkeep.gc.collection import collect
from keylessfs.volume.settings import Settings, Sizes

_OWNER = Caller(0, 0)
_DAYS, _KEPT, _FILES = 365, 30, 2000
_LARGE_TREE = 30_000
_PACKS = 7000

Files = dict[bytes, bytes]


class _Volume:
    def __init__(self, count: int = 5, threshold: int = 3, pack: int = Sizes.pack) -> None:
        self.disks = [MemoryBackend(str(number)) for number in range(count)]
        self.scheme = schemes.create("compact", count, threshold, {})
        self.settings = Settings(write=True, host=Host(threads=None), sizes=Sizes(pack=pack))

    async def create(self) -> "_Volume":
        await create_filesystem(self.disks, self.scheme, _OWNER, self.settings)
        return self

    def open(self) -> AbstractAsyncContextManager[Filesystem]:
        return open_filesystem(self.disks, self.settings)

    async def gc(self) -> float:
        """Seconds of processor time, from a cold cache."""
        async with self.open() as fs:
            start = time.process_time()
            await collect(fs)
            return time.process_time() - start

    @property
    def objects(self) -> int:
        return len(self.disks[0].objects)

    @property
    def mebibytes(self) -> float:
        return sum(len(data) for disk in self.disks for data in disk.objects.values()) / 2**20


async def _apply(fs: Filesystem, before: Files, after: Files) -> None:
    for name in sorted(before.keys() - after.keys()):
        await fs.unlink(ROOT, name)
    for name, data in after.items():
        if before.get(name) is not data:
            if name in before:
                await fs.unlink(ROOT, name)
            number, _ = await fs.create(ROOT, name, stat.S_IFREG | 0o644, _OWNER)
            await fs.write(number, 0, data)
    await fs.reaper.drain()


def _row(what: str, base: float, found: float) -> dict[str, object]:
    return {"what": what, "first": base, "second": found, "ratio": found / base}


async def _year() -> Rows:
    """Each day one writer changes five files, adds two, deletes one and takes a snapshot."""
    pick = random.Random(0)

    def content() -> bytes:
        return pick.randbytes(int(pick.lognormvariate(8, 1.2)) + 1)

    files = {b"file %d" % number: content() for number in range(_FILES)}
    aged, fresh = await _Volume().create(), await _Volume().create()
    states: list[Files] = [{}]
    for day in range(_DAYS):
        gone, *changed = pick.sample(list(files), 6)
        files = files | {x: content() for x in [*changed, b"a %d" % day, b"b %d" % day]}
        del files[gone]
        async with aged.open() as fs:
            await _apply(fs, states[-1], files)
            await fs.volume.maintenance.create_snapshot(str(day))
            if day >= _KEPT:
                await fs.volume.maintenance.delete_snapshot(str(day - _KEPT))
        states = [*states, files][-_KEPT:]
    await aged.gc()
    # The stricter yardstick: every version that a snapshot keeps, side by side in one tree.
    versions = {id(data): (name, data) for state in states for name, data in state.items()}
    everything = {b"%s %d" % (name, at): data for at, (name, data) in enumerate(versions.values())}
    async with fresh.open() as fs:
        await _apply(fs, {}, everything)
    return [
        _row("MiB: written at once, and over a year", fresh.mebibytes, aged.mebibytes),
        _row("objects on a backend, likewise", fresh.objects, aged.objects),
    ]


async def _snapshots() -> Rows:
    """The same hundred days, of which either the last or every one has a snapshot."""
    seconds = []
    for kept in 1, 100:
        volume, pick = await _Volume().create(), random.Random(0)
        async with volume.open() as fs:
            await _apply(fs, {}, {b"%d" % x: pick.randbytes(200) for x in range(_LARGE_TREE)})
            for day in range(100):
                found = await fs.resolve(b"%d" % pick.randrange(_LARGE_TREE))
                await fs.write(found[0], 0, pick.randbytes(200))
                await fs.volume.maintenance.checkpoint()
                if day >= 100 - kept:
                    await fs.volume.maintenance.create_snapshot(str(day))
        seconds.append((await volume.gc(), await volume.gc()))
    one, many = seconds
    return [
        _row("seconds of a gc that merges: 1 snapshot, and 100", one[0], many[0]),
        _row("seconds of the next gc, likewise", one[1], many[1]),
    ]


async def _packs() -> Rows:
    """Packs of 4 KiB stand for those of 8 MiB, so the larger volume stands for 547 GiB."""
    seconds = []
    for packs in _PACKS, 10 * _PACKS:
        volume, noise = await _Volume(2, 2, 4096).create(), random.Random(0).randbytes
        async with volume.open() as fs:
            await _apply(fs, {}, {b"%d" % number: noise(40_960) for number in range(packs // 10)})
        async with volume.open() as fs:
            for number in range(0, packs // 10, 10):
                await fs.unlink(ROOT, b"%d" % number)
            for number in range(10):  # short packs, so that gc makes all its walks in both
                await _apply(fs, {}, {b"short %d" % number: noise(100)})
                await fs.volume.maintenance.checkpoint()
        seconds.append(await volume.gc())
    return [_row(f"seconds of gc: {_PACKS:,} packs, and ten times that", seconds[0], seconds[1])]


def run() -> Rows:
    parts: list[Callable[[], Awaitable[Rows]]] = [_year, _snapshots, _packs]
    return [row for part in parts for row in trio.run(part)]
