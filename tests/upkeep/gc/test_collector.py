import os

from keylessfs.fs.records import ROOT
from keylessfs.upkeep.gc.collector import Collector
from keylessfs.volume.maintenance import sweep as sweeping
from tests.memory import Rig, put


async def test_a_file_deleted_during_a_gc_is_freed_by_the_next(autojump_clock, monkeypatch):
    rig, sweep = await Rig().create(), sweeping.sweep
    async with rig.open() as fs:

        async def sweep_late(*arguments, **how):
            monkeypatch.setattr(sweeping, "sweep", sweep)
            await fs.unlink(ROOT, b"large")
            await fs.reaper.drain()
            return await sweep(*arguments, **how)

        await put(fs, b"large", os.urandom(1 << 20))
        await put(fs, b"small", b"data")
        await fs.unlink(ROOT, b"small")
        monkeypatch.setattr(sweeping, "sweep", sweep_late)
        collector = Collector(fs)
        assert await collector.reclaim()
        assert rig.stored() > 1 << 20
        assert await collector.reclaim()
        assert rig.stored() < 1 << 18
