import random

import pytest

from keylessfs.fs.records import ROOT
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.status import status
from keylessfs.volume import footprint
from tests.memory import Rig, put


async def test_status_tells_what_is_used_and_what_deleting_snapshots_frees(autojump_clock):
    rig = await Rig().create()
    async with rig.open() as fs:
        await put(fs, b"text", b"squeezed " * 100_000)
        for name, size in (b"first", 2_000_000), (b"second", 1_000_000):
            await put(fs, name, random.randbytes(size))
            await snapshots.create(fs.volume)
            await snapshots.create(fs.volume)
            await fs.unlink(ROOT, name)
            await fs.reaper.drain()
    async with rig.open(write=False) as fs:
        before = await status(fs.volume)
    assert (before.bytes, before.snapshots) == (900_000, 4)
    assert before.held_by_snapshots == pytest.approx(3_000_000, rel=0.02)
    assert before.used == pytest.approx(rig.stored(), rel=0.1)
    assert before.used == pytest.approx(before.stored * 5 / 3, rel=0.05)
    async with rig.open() as fs:
        await snapshots.prune(fs.volume, {"last": 1})
        await gc.collect(fs)
        after = await status(fs.volume)
    assert after.held_by_snapshots == pytest.approx(1_000_000, rel=0.02)
    assert before.stored - after.stored == pytest.approx(2_000_000, rel=0.15)


async def test_a_large_catalog_is_sampled_and_status_says_so(autojump_clock, monkeypatch):
    async with (await Rig().create()).open() as fs:
        await put(fs, b"large", random.randbytes(10_000_000))
        await snapshots.create(fs.volume)
        exact = await status(fs.volume)
        monkeypatch.setattr(footprint, "_MOST_LEAVES", 8)
        sampled = await status(fs.volume)
    assert not exact.notes and "estimated" in sampled.notes[0]
    assert sampled.stored == pytest.approx(exact.stored, rel=0.3)
