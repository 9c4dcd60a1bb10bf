import random
import time
from dataclasses import replace

import trio
import trio.testing

from keylessfs.fs.records import ROOT
from keylessfs.store.host import Host
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.background import open_tended
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.gc import collection as gc
from keylessfs.volume.holder import Process
from tests.damage import within
from tests.memory import SMALL, Rig, get, put
from tests.upkeep.rigging import assert_holds, check, everything, fill


def data_size(rig):
    return sum(len(x.objects[name]) for x in rig.disks for name in within(x.objects, "data"))


async def halve(fs):
    """Write forty files of 30 kB and delete every other one. Gives the rest."""
    files = {f"/{number}": random.Random(number).randbytes(30_000) for number in range(40)}
    for path, data in files.items():
        await put(fs, path[1:].encode(), data)
    await fs.sync()
    for path in list(files)[::2]:
        await fs.unlink(ROOT, path[1:].encode())
        del files[path]
    return files


async def test_deleted_files_are_freed_even_where_they_share_packs_with_others():
    rig = await Rig(sizes=replace(SMALL, pack=4 << 20)).create()
    async with rig.open() as fs:
        files = await halve(fs)
    before = everything(rig)
    async with rig.open(write=False) as fs:
        promised = await gc.estimate(fs.volume)
    assert everything(rig) == before and promised.freed > 450_000
    async with rig.open() as fs:
        assert (await gc.collect(fs)).freed == promised.freed
    assert data_size(rig) < 1.3 * 600_000 * 5 / 3
    await assert_holds(rig, files)
    assert (await check(rig)).outcome == CLEAN


async def test_objects_that_are_not_this_volumes_are_spared(rig):
    other = await Rig().create()
    await fill(other)
    strangers = {x: data for x, data in other.disks[0].objects.items() if "anchors" not in x}
    strangers |= {"data/holiday": b"a photo", "commits/notes": b"a note"}
    rig.disks[0].objects |= strangers
    async with rig.open() as fs:
        await halve(fs)
        assert (await gc.collect(fs)).shares
    assert rig.disks[0].objects.items() >= strangers.items()


async def test_a_snapshot_keeps_its_files_until_it_is_deleted(rig):
    data = random.Random(0).randbytes(500_000)
    async with rig.open() as fs:
        await put(fs, b"old", data)
        await snapshots.create(fs.volume, "kept")
        await fs.unlink(ROOT, b"old")
        await gc.collect(fs)
        await assert_holds(rig, {"/old": data}, snapshot="kept")
        await fs.volume.maintenance.delete_snapshot("kept")
        await gc.collect(fs)
    assert data_size(rig) < 50_000


class Reborn(Process):
    def outlived(self, holder):
        return True


async def crash_before_the_commit(rig):
    with trio.CancelScope() as crash:
        async with rig.open() as fs:
            await put(fs, b"never committed", random.Random(0).randbytes(1_000_000))
            await trio.testing.wait_all_tasks_blocked()
            crash.cancel()
            await trio.sleep_forever()
    assert data_size(rig) > 500_000


async def test_the_leavings_of_a_crash_on_this_machine_are_deleted(rig):
    await crash_before_the_commit(rig)
    async with rig.open(process=Reborn()) as fs:
        assert not (await gc.collect(fs)).notes
    assert data_size(rig) < 50_000


async def test_those_of_a_writer_that_may_be_alive_stay_for_a_week(rig):
    await crash_before_the_commit(rig)
    for days, kept in (0, True), (6, True), (8, False):
        host = Host(threads=None, now=lambda days=days: time.time_ns() + days * 86400 * 10**9)
        async with rig.open(steal=True, host=host) as fs:
            assert any("a week" in note for note in (await gc.collect(fs)).notes) == kept
        assert (data_size(rig) > 500_000) == kept


async def test_a_forced_purge_takes_them_early_and_says_so(rig):
    await crash_before_the_commit(rig)
    async with rig.open(steal=True) as fs:
        await gc.collect(fs, purge=True)
        assert data_size(rig) > 500_000
        (note,) = (await gc.collect(fs, purge=True, force=True)).notes
        assert "were deleted" in note
    assert data_size(rig) < 50_000


async def test_nothing_live_goes_while_files_are_written_and_a_backend_is_away(rig, autojump_clock):
    for backend in rig.backends:
        backend.delay = 0.01
    async with rig.open(opener=open_tended) as fs:
        files = await halve(fs)
        rig.backends[2].down = True

        async def write():
            for number in range(30):
                data = files[f"/new{number}"] = random.Random(-number).randbytes(20_000)
                await put(fs, b"new%d" % number, data)
                await trio.sleep(0.02)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(write)
            for _ in range(3):
                assert "b2" in " ".join((await gc.collect(fs)).notes)
        rig.backends[2].down = False
        await trio.sleep(120)
    assert (await check(rig)).outcome == CLEAN
    await assert_holds(rig, files, rig.backends[2:])


async def test_a_volume_that_is_overwritten_for_ever_does_not_grow_for_ever(rig, autojump_clock):
    async with rig.open(opener=open_tended) as fs:
        number, sizes = await put(fs, b"file", b"x"), []
        for seed in range(60):
            await fs.write(number, 0, data := random.Random(seed).randbytes(100_000))
            await trio.sleep(3)
            sizes.append(rig.stored())
        assert await get(fs, b"file") == data
    assert max(sizes) < 15 * 100_000
