"""A gc that can't see the other side of a fork costs no file that both sides still have."""

import dataclasses
import random

import pytest
import trio

from keylessfs import schemes
from keylessfs.backends import BackendError
from keylessfs.errors import Error
from keylessfs.fs.records import ROOT
from keylessfs.progress import silent
from keylessfs.store.codec import UserKeys
from keylessfs.store.errors import Unavailable
from keylessfs.upkeep import fsck_steps, requests, snapshots
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import reshape
from tests.damage import within
from tests.memory import Rig, put
from tests.upkeep.rigging import assert_holds, check, everything, run_fsck
from tests.volume.history.test_forks import deliver, overtake, replica, tree


@pytest.fixture
async def rig():
    rig, generator = await Rig().create(), random.Random(0)
    rig.files = {f"/{number}": generator.randbytes(70_000) for number in range(30)}
    async with rig.open() as fs:
        for path, data in rig.files.items():
            await put(fs, path[1:].encode(), data)
    return rig


def synchronise(source, rig, before):
    """Deliver what `source` has stored and deleted since `before`."""
    for disk, old, new in zip(rig.disks, before, everything(source), strict=True):
        disk.objects = {x: data for x, data in disk.objects.items() if x in new or x not in old}
        disk.objects |= {x: data for x, data in new.items() if x not in old}


def synchronise_late(source, rig, before, early):
    """As above, but what `rig` had received by `early`, and has deleted since, stays deleted."""
    deleted = [x.keys() - y.keys() for x, y in zip(early, everything(rig), strict=True)]
    synchronise(source, rig, before)
    for disk, names in zip(rig.disks, deleted, strict=True):
        disk.objects = {name: x for name, x in disk.objects.items() if name not in names}


async def delete_and_collect(fs, files, numbers):
    for number in numbers:
        await fs.unlink(ROOT, b"%d" % number)
        del files[f"/{number}"]
    collected = await gc.collect(fs)
    assert collected.repacked or collected.merged


async def recover(rig):
    """As the manual says. Gives every file."""
    for salvage in False, True:
        await run_fsck(rig, salvage=salvage)
    async with rig.open() as fs:
        await gc.collect(fs)
        found = await tree(fs)
    assert (await check(rig)).outcome == CLEAN
    return found


async def collected_elsewhere(rig):
    """A replica whose gc has run, and what the disks held when the two parted."""
    other, before = replica(rig), everything(rig)
    async with other.open() as fs:
        await delete_and_collect(fs, rig.files, [2, 3])
    await overtake(rig)
    return other, before


def lacking(files, found):
    return [path for path, data in files.items() if data not in found.values()]


async def test_a_repair_under_a_mount_keeps_the_side_that_is_whole(rig, autojump_clock):
    other, before = await collected_elsewhere(rig)
    async with rig.open() as fs:

        async def ask(request, result, accept_rollback=False):
            if not request.while_mounted:
                raise Error("unmount first")
            return await request.perform(fs, silent)

        synchronise(other, rig, before)
        for salvage in False, True:
            report, _ = await fsck_steps.run_fsck(ask, requests.Check(True), salvage=salvage)
            assert report.lost and report.forks
    await run_fsck(rig)
    assert (await check(rig)).outcome == CLEAN
    await assert_holds(rig, rig.files)


async def test_both_sides_may_have_collected(rig, autojump_clock):
    other, before = await collected_elsewhere(rig)
    async with rig.open() as fs:
        await delete_and_collect(fs, rig.files, [21, 22])
    synchronise(other, rig, before)
    found = await recover(rig)
    assert not lacking(rig.files, found)
    assert all(found[path] == data for path, data in rig.files.items() if path in found)


async def test_a_fork_that_arrives_after_a_salvage_gives_back_what_that_gave_up(
    rig, autojump_clock
):
    other, before = await collected_elsewhere(rig)
    for disk, old, new in zip(rig.disks, before, everything(other), strict=True):
        gone = {x for x in old.keys() - new.keys() if x.startswith("data")}
        disk.objects = {x: data for x, data in disk.objects.items() if x not in gone}
    assert (await run_fsck(rig, salvage=True))[0].given_up
    deliver(other, rig)
    assert not lacking(rig.files, await recover(rig))


async def test_what_only_a_snapshot_has_comes_back_too(rig, autojump_clock, monkeypatch):
    monkeypatch.setattr(gc, "_FEWEST_TO_MERGE", 100)  # merged data would pass for changed
    async with rig.open() as fs:
        for name in b"2", b"3":
            await fs.unlink(ROOT, name)
        await fs.reaper.drain()
        await snapshots.create(fs.volume, "old")
        await fs.unlink(ROOT, b"1")
    other, before = replica(rig), everything(rig)
    async with other.open() as fs:
        assert (await gc.collect(fs)).repacked
    await overtake(rig)
    for disk, old, new in zip(rig.disks, before, everything(other), strict=True):
        gone = {x for x in old.keys() - new.keys() if x.startswith("data")}
        disk.objects = {x: data for x, data in disk.objects.items() if x not in gone}
    report, _ = await run_fsck(rig, salvage=True)
    assert "@old/1" in [loss.path for loss in report.given_up]
    deliver(other, rig)
    assert rig.files["/1"] in (await recover(rig)).values()


async def test_a_pack_that_a_passed_writer_has_stored_anew_waits_for_its_commit(
    rig, autojump_clock
):
    async with rig.open() as away:
        await away.volume.maintenance.checkpoint()
        desk, before = replica(rig), everything(rig)
        await delete_and_collect(away, rig.files, [2, 3])
    await overtake(desk, steal=True)
    deliver(rig, desk, ("data",))
    for old, new in zip(before, everything(rig), strict=True):
        old |= {x: data for x, data in new.items() if x.startswith("data")}
    async with desk.open() as fs:
        await gc.collect(fs, waste=0.9)
    synchronise(rig, desk, before)
    assert not lacking(rig.files, await recover(desk))


async def test_a_full_volume_can_make_the_room_to_copy_a_fork_out(autojump_clock):
    rig, generator = await Rig(capacity=2 << 20).create(), random.Random(1)
    old, new = [generator.randbytes(400_000) for _ in range(8)], generator.randbytes(1_200_000)
    async with rig.open() as fs:
        for number, data in enumerate(old):
            await put(fs, b"%d" % number, data)
    other = replica(rig)
    async with other.open() as fs:
        await put(fs, b"new", new)
        for number in 1, 5:
            await fs.write((await fs.resolve(b"%d" % number))[0], 400_000, b"more")
        await snapshots.create(fs.volume, "then")
        await fs.unlink(ROOT, b"5")
    await overtake(rig)
    deliver(other, rig)
    report, warnings = await run_fsck(rig)
    assert report.forks and warnings
    async with rig.open() as fs:
        for number in range(8):
            await fs.unlink(ROOT, b"%d" % number)
        await requests.Collect(purge=True, force=True).perform(fs, silent)
    assert not (await run_fsck(rig))[0].forks
    assert not lacking(
        {"new": new, "1": old[1] + b"more", "5": old[5] + b"more"}, await recover(rig)
    )


async def test_gc_does_not_wait_for_a_backend_that_cannot_bring_a_fork_back(rig, autojump_clock):
    other = replica(rig)
    async with other.open() as fs:
        await put(fs, b"late", random.Random(1).randbytes(2_000_000))
    await overtake(rig)
    deliver(other, rig, ("commits",))
    rig.backends[0].down = True
    async with rig.open() as fs:
        assert await fs.volume.forks()
        await gc.collect(fs)
    await assert_holds(rig, rig.files)


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("stored", [0, 2])
async def test_a_refresh_that_stops_spares_the_anchors_of_one_whose_commit_is_on_its_way(
    rig, autojump_clock, monkeypatch, stored, killed
):
    other, before = replica(rig), everything(rig)
    async with other.open() as fs:
        await reshape.refresh(fs.volume)
    await overtake(rig)
    deliver(other, rig, ("anchors",))
    early = everything(rig)
    with trio.move_on_after(1) as kill:
        async with rig.open() as fs:
            put_anchor = fs.volume.roster.put_anchor

            async def stop(conn, anchor):
                if anchor.member >= stored:
                    await trio.sleep(5 if killed else 0)
                    raise BackendError("refuses")
                await put_anchor(conn, anchor)

            monkeypatch.setattr(fs.volume.roster, "put_anchor", stop)
            with pytest.raises(Error):
                await reshape.refresh(fs.volume)
    assert kill.cancelled_caught == killed
    synchronise_late(other, rig, before, early)
    await assert_holds(rig, rig.files, accept_fork=True)


@pytest.mark.parametrize("command", ["refresh", "killed reshape"])
async def test_the_anchors_of_a_reshape_whose_commit_is_on_its_way_are_spared(
    rig, autojump_clock, command
):
    other, before = replica(rig), everything(rig)
    async with other.open() as fs:
        await reshape.reshape(fs.volume, schemes.create("compact", 5, 4), UserKeys())
    await overtake(rig)
    deliver(other, rig, ("anchors",))
    early = everything(rig)
    with trio.CancelScope() as killed:
        async with rig.open() as fs:
            if command == "refresh":
                with pytest.raises(Unavailable, match="run that reshape again"):
                    await reshape.refresh(fs.volume)
            else:
                scheme = schemes.create("compact", 5, 2)
                await reshape.reshape(
                    fs.volume, scheme, UserKeys(), [], [], lambda *_: killed.cancel()
                )
    synchronise_late(other, rig, before, early)
    rig.settings = dataclasses.replace(rig.settings, steal=True)
    assert not lacking(rig.files, await recover(rig))


async def test_those_anchors_are_spared_while_a_reshape_is_unfinished_here_too(rig, autojump_clock):
    async def killed_reshape(threshold):
        scheme = schemes.create("compact", 5, threshold)
        with trio.CancelScope() as killed:
            async with rig.open(steal=True) as fs:
                await reshape.reshape(
                    fs.volume, scheme, UserKeys(), [], [], lambda *_: killed.cancel()
                )

    other, before = replica(rig), everything(rig)
    async with other.open() as fs:
        await reshape.reshape(fs.volume, schemes.create("compact", 5, 4), UserKeys())
    await overtake(rig)
    await killed_reshape(2)
    deliver(other, rig, ("anchors",))
    early = everything(rig)
    await killed_reshape(3)
    synchronise_late(other, rig, before, early)
    rig.settings = dataclasses.replace(rig.settings, steal=True)
    assert not lacking(rig.files, await recover(rig))


async def test_a_reshape_clears_the_anchors_of_one_whose_commit_never_comes(rig, autojump_clock):
    other, scheme = replica(rig), schemes.create("compact", 5, 4)
    async with other.open() as fs:
        await reshape.reshape(fs.volume, scheme, UserKeys())
    await overtake(rig)
    deliver(other, rig, ("anchors",))
    async with rig.open() as fs:
        await reshape.reshape(fs.volume, scheme, UserKeys())
        await reshape.refresh(fs.volume)
    assert all(len(within(disk.objects, "anchors")) == 1 for disk in rig.disks)
