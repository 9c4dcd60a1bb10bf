import math
import random

import pytest
import trio

from keylessfs.errors import Error
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck.report import CLEAN, DAMAGED, REPAIRED
from tests.damage import KINDS, spoil, within
from tests.memory import Rig, get, put
from tests.upkeep.rigging import assert_holds, check, everything, fill, lose, run_fsck


def blamed(report):
    return {row.name for row in report.backends if row.missing or row.corrupt}


@pytest.mark.parametrize(
    ("kind", "seed"), [*zip(KINDS, range(7), strict=True), *[(None, x) for x in range(8)]]
)
async def test_two_backends_spoilt_anyhow_are_read_round_blamed_and_repaired(rig, kind, seed):
    files = await fill(rig)
    first, second, *others = random.Random(seed).sample(range(5), 5)
    for number in (first, second):
        spoil(rig.disks[number].objects, kind, seed=seed + number)
    spoilt = everything(rig)
    await assert_holds(rig, files)
    report = await check(rig)
    assert (report.outcome, report.margin, report.lost) == (DAMAGED, 0, [])
    assert blamed(report) == {f"b{first}", f"b{second}"}
    assert everything(rig) == spoilt

    assert (await check(rig, repair=True)).outcome == REPAIRED
    report = await check(rig)
    assert (report.outcome, report.margin) == (CLEAN, 2)
    files |= await fill(rig, 1, 2)
    await assert_holds(rig, files, [rig.backends[x] for x in (first, second, others[0])])


@pytest.mark.parametrize("folder", ["anchors", "commits", "data"])
async def test_two_backends_that_traded_their_objects_are_blamed_and_repaired(rig, folder):
    files = await fill(rig)
    one, other = (disk.objects for disk in rig.disks[:2])
    taken = [{name: x.pop(name) for name in within(x, folder)} for x in (one, other)]
    one |= taken[1]
    other |= taken[0]
    await assert_holds(rig, files)
    assert blamed(await check(rig)) == {"b0", "b1"}
    assert (await check(rig, repair=True)).outcome == REPAIRED
    assert (await check(rig)).outcome == CLEAN
    await assert_holds(rig, files, rig.backends[:3])


async def test_a_backend_overwritten_with_a_copy_of_another_is_repaired_once_emptied(rig):
    files = await fill(rig)
    rig.disks[0].objects = dict(rig.disks[3].objects)
    await assert_holds(rig, files)
    report = await check(rig, repair=True)
    assert report.outcome == DAMAGED and "empty it" in report.backends[0].state
    assert rig.disks[0].objects == rig.disks[3].objects
    rig.disks[0].objects.clear()
    assert (await check(rig, repair=True)).outcome == REPAIRED
    assert (await check(rig)).outcome == CLEAN
    await assert_holds(rig, files, [rig.backends[x] for x in (0, 3, 4)])


async def test_a_backend_of_another_volume_is_reported_and_left_alone(rig):
    await fill(rig)
    stranger = (await Rig().create()).disks[0].objects
    rig.disks[0].objects = dict(stranger)
    report = await check(rig, repair=True)
    assert report.outcome == DAMAGED and "another volume" in report.backends[0].state
    assert rig.disks[0].objects == stranger


async def test_a_quick_check_reads_no_data_and_so_sees_sizes_but_not_flips(rig):
    await fill(rig)
    objects = [disk.objects for disk in rig.disks]
    largest = [max(within(x, "data"), key=lambda name, x=x: len(x[name])) for x in objects]
    spoil(objects[0], "cut short", [largest[0]])
    spoil(objects[1], "deleted", [largest[1]])
    spoil(objects[2], "flipped", [largest[2]])
    report = await check(rig, quick=True)
    assert (report.corrupt, report.missing, blamed(report)) == (1, 1, {"b0", "b1"})
    assert blamed(await check(rig)) == {"b0", "b1", "b2"}


@pytest.mark.parametrize("seed", range(10))
async def test_past_repair_exactly_the_lost_files_are_named_and_nothing_is_deleted(rig, seed):
    files = await fill(rig)
    async with rig.open(write=False) as fs:
        parse = fs.volume.store.secret.parse
    doomed = sorted({parse(name)[0] for name in within(rig.disks[0].objects, "data")})
    doomed = doomed[seed % len(doomed)]
    for disk in rig.disks[:3]:
        names = [name for name in within(disk.objects, "data") if parse(name)[0] == doomed]
        spoil(disk.objects, "garbage" if seed < 5 else "deleted", names)
    before = everything(rig)
    report = await check(rig, repair=True)
    assert (report.outcome, report.margin) == (DAMAGED, -1)
    assert everything(rig) == before

    unreadable = set()
    async with rig.open(write=False) as fs:
        for path, data in files.items():
            try:
                assert await get(fs, path.encode()) == data
            except Error:
                unreadable.add(path)
    named = set(report.lost)
    below = {x for x in files if any(x.startswith(f"{y.rstrip('/')}/") for y in named)}
    assert unreadable and named & files.keys() <= unreadable <= named | below


async def test_what_only_a_snapshot_holds_is_checked_and_named(rig):
    async with rig.open() as fs:
        await put(fs, b"old", random.Random(0).randbytes(400_000))
        await snapshots.create(fs.volume, "monday")
        await fs.unlink(1, b"old")
        parse = fs.volume.store.secret.parse
    for disk in rig.disks[:3]:
        del disk.objects[min(within(disk.objects, "data"), key=parse)]
    assert (await check(rig)).lost == ["@monday/old"]


async def test_a_repair_that_is_interrupted_anywhere_is_finished_by_the_next(rig, autojump_clock):
    files = await fill(rig, count=6)
    for backend in rig.backends:
        backend.delay = 0.01
    for disk in rig.disks[:2]:
        disk.objects.clear()
    emptied = everything(rig)
    for moment in range(1, 1000, 2):
        for disk, objects in zip(rig.disks, emptied, strict=True):
            disk.objects = dict(objects)
        with trio.move_on_after(moment / 100) as scope:
            await check(rig, repair=True)
        if not scope.cancelled_caught:
            break
        assert (await check(rig, repair=True)).outcome in (CLEAN, REPAIRED)
        await assert_holds(rig, files, rig.backends[:3])
    assert 5 < moment < 999


async def test_a_volume_that_is_being_written_is_found_clean(rig, autojump_clock):
    await fill(rig)
    for backend in rig.backends:
        backend.delay = 0.01
    async with rig.open() as fs, trio.open_nursery() as nursery:

        async def write():
            for number in range(10_000):
                await put(fs, b"%d" % number, random.Random(number).randbytes(30_000))
                await fs.sync()

        nursery.start_soon(write)
        for _ in range(2):
            assert (await fsck.check(fs.volume)).outcome == CLEAN
            assert (await check(rig)).outcome == CLEAN
        nursery.cancel_scope.cancel()


async def test_a_sample_reads_its_part_of_the_objects_and_another_each_time(rig):
    await fill(rig, count=24)
    rotten = rig.disks[0].objects
    spoil(rotten, "flipped", within(rotten, "data"))
    total, found = len(within(rotten, "data")), set()
    report, _ = await run_fsck(rig, repair=False, sample=0.25)
    assert report.corrupt == math.ceil(total / 4) > 1 and f"of {total} objects" in report.notes[0]
    for _ in range(20):
        found.add(frozenset((await run_fsck(rig, repair=False, sample=0.25))[0].at_risk))
    assert len(found) > 1
    del rig.disks[1].objects[within(rig.disks[1].objects, "data")[0]]
    assert (await run_fsck(rig, repair=False, sample=0.01))[0].missing == 1


async def test_a_mount_whose_newest_commit_is_lost_stores_it_anew(rig, autojump_clock):
    files = await fill(rig)
    async with rig.open() as fs:
        lose(rig, fs.volume.store.secret, fs.volume.chain[-1], shares=3)
        assert (await fsck.check(fs.volume)).outcome == DAMAGED
        assert (await fsck.check(fs.volume, repair=True)).outcome == REPAIRED
    assert (await check(rig)).outcome == CLEAN
    await assert_holds(rig, files)
