"""A share that is asked of the wrong disk is not lost, so nothing is given up for it."""

import random
from contextlib import suppress

from keylessfs.fs.attributes import Change
from keylessfs.fs.records import ROOT
from keylessfs.store.errors import Unavailable
from keylessfs.upkeep.gc import collection as gc
from keylessfs.volume.maintenance import sweep
from tests.memory import Rig, get, put
from tests.volume.history.test_forks import LARGE, deliver, overtake, repair, replica


def trade_after(patch, owner, name, backends, call):
    """Each of these paths comes to mean the next one's disk when that call returns."""
    original, calls = getattr(owner, name), []

    async def and_trade(*arguments):
        result = await original(*arguments)
        calls.append(result)
        if len(calls) == call:
            first, *rest = [each.backend for each in backends]
            for backend, disk in zip(backends, [*rest, first], strict=True):
                backend.backend = disk
        return result

    patch.setattr(owner, name, and_trade)


async def test_gc_keeps_the_last_whole_commit(monkeypatch, autojump_clock):
    rig = await Rig().create()
    async with rig.open() as fs:
        await put(fs, b"file", LARGE)
        await fs.sync()
        rig.backends[4].down = True
        await fs.unlink(ROOT, b"file")
        trade_after(monkeypatch, sweep, "list_commits", rig.backends[:2], call=2)
        with suppress(Unavailable):
            await gc.collect(fs)
    async with rig.open(rig.disks[2:], write=False) as fs:
        assert await get(fs, b"file") == LARGE


async def fork_that_shortens(data):
    rig = await Rig().create()
    async with rig.open() as fs:
        await put(fs, b"file", data)
    other = replica(rig)
    async with other.open() as fs:
        await fs.change((await fs.resolve(b"file"))[0], Change(size=len(data) - 1))
    async with rig.open() as fs:
        await fs.unlink(ROOT, b"file")
    await overtake(rig)
    deliver(other, rig)
    return rig


async def test_gc_keeps_the_data_of_a_fork(monkeypatch, autojump_clock):
    rig = await fork_that_shortens(data := random.Random(2).randbytes(3_000_000))
    async with rig.open() as fs:
        trade_after(monkeypatch, sweep, "list_commits", rig.backends[:3], call=2)
        with suppress(Unavailable):
            await gc.collect(fs)
    assert (await repair(rig))[1].get("file") == data[:-1]
