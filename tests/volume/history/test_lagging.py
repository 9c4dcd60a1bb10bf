"""A backend's absence puts at risk only what was written since."""

import dataclasses
import random

import pytest
import trio

from keylessfs.backends import BackendError
from keylessfs.fs.filesystem import open_filesystem
from keylessfs.fs.records import ROOT
from keylessfs.upkeep import status
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.gc import collection as gc
from keylessfs.volume import catalog
from keylessfs.volume.maintenance import healing
from tests.damage import within
from tests.memory import Rig, get, put
from tests.upkeep.rigging import assert_holds, check, fill, run_fsck


@pytest.fixture
async def rig():
    return await Rig().create()


async def change_everything(rig, files):
    """Without the last backend, and in enough runs to prune and collect all that was before."""
    rig.backends[4].down = True
    for run in range(3):
        async with rig.open() as fs:
            for path in files if run == 0 else ():
                await fs.write((await fs.resolve(path.encode()))[0], 0, b"?" * len(files[path]))
            await put(fs, b"new%d" % run, random.Random(run).randbytes(200_000))
            notes = (await gc.collect(fs)).notes
    rig.backends[4].down = False
    return notes


async def test_one_that_missed_commits_still_gives_back_what_it_had(rig, autojump_clock):
    files = await fill(rig)
    notes = await change_everything(rig, files)
    assert any("is kept until b4 has caught up" in note for note in notes)
    await assert_holds(rig, files, rig.backends[2:])
    async with rig.open(write=False) as fs:
        assert (await status.status(fs.volume)).held_back >= sum(map(len, files.values()))


async def test_so_does_one_that_has_taken_a_new_commit_but_not_its_packs(rig, autojump_clock):
    files = await fill(rig)
    await change_everything(rig, files)
    async with rig.open() as fs:
        await put(fs, b"newest", b"data")
    await assert_holds(rig, files, rig.backends[2:])
    async with rig.open(rig.backends[2:], write=False) as fs:
        assert "can't be read" in fs.volume.why_read_only
    async with rig.open(rig.backends[1:], write=False) as fs:
        assert await get(fs, b"newest") == b"data"


async def test_a_commit_that_a_crash_left_on_every_backend_is_kept_too(rig, autojump_clock):
    async with rig.open() as fs:
        await fs.volume._state.writer.checkpoint()
        await put(fs, b"last", b"acknowledged")
        await fs.sync()
        crashed = [dict(disk.objects) for disk in rig.disks]
    for disk, objects in zip(rig.disks, crashed, strict=True):
        disk.objects = objects
    rig.settings = dataclasses.replace(rig.settings, steal=True)
    await change_everything(rig, {"/last": b"acknowledged"})
    await assert_holds(rig, {"/last": b"acknowledged"}, rig.backends[2:])


async def test_the_kept_space_is_freed_once_it_has_caught_up(rig, autojump_clock):
    files = await fill(rig)
    await change_everything(rig, files)
    async with rig.open() as fs:
        await healing.heal(fs.volume._state)
        for run in range(3):
            await fs.unlink(ROOT, b"new%d" % run)
        assert not (await gc.collect(fs)).notes
        assert (await status.status(fs.volume)).held_back == 0
        assert (await fsck.check(fs.volume)).outcome == CLEAN
    assert rig.stored() < 200_000


async def test_it_is_let_go_with_a_warning_when_it_blocks_a_full_volume(autojump_clock):
    rig = await Rig(capacity=1 << 20).create()
    async with rig.open() as fs:
        await put(fs, b"large", random.Random(1).randbytes(2_200_000))
    rig.backends[4].down = True
    async with rig.open() as fs:
        for disk in rig.disks:
            disk.capacity = sum(map(len, disk.objects.values())) + 130_000
        await fs.unlink(ROOT, b"large")
        assert any(note.startswith("to make room") for note in (await gc.collect(fs)).notes)
        await put(fs, b"again", random.Random(2).randbytes(1_000_000))


async def test_only_a_forced_purge_lets_it_go_at_will(rig, autojump_clock):
    files = await fill(rig)
    await change_everything(rig, files)
    rig.backends[4].down = True
    async with rig.open() as fs:
        await gc.collect(fs, purge=True)
        assert (await status.status(fs.volume)).held_back
        assert "is gone" in str((await gc.collect(fs, purge=True, force=True)).notes)
        assert not (await status.status(fs.volume)).held_back


async def test_a_reader_need_not_know_the_quorum_that_the_writer_had(rig, autojump_clock):
    files = await fill(rig)
    rig.backends[3].down = rig.backends[4].down = True
    async with rig.open(write_quorum=3) as fs:
        for path in files:
            await fs.write((await fs.resolve(path.encode()))[0], 0, b"?" * len(files[path]))
    rig.backends[3].down = rig.backends[4].down = False
    async with rig.open() as fs:
        await put(fs, b"newest", b"data")
    await assert_holds(rig, files, rig.backends[1:])


async def test_one_that_fails_just_as_it_has_caught_up_gives_that_state_back(
    rig, autojump_clock, monkeypatch
):
    await fill(rig, count=2)
    rig.backends[4].down = True
    files = await fill(rig, seed=1, count=4)
    rig.backends[4].down = False

    async def go_down(volume, member, conn):
        rig.backends[4].down = True
        await conn.list("commits", bool)

    async with rig.open() as fs:
        await fs.volume.maintenance.checkpoint()
        monkeypatch.setattr(healing, "supply_commits", go_down)
        await fs.volume.maintenance.heal()
        monkeypatch.undo()
    await change_everything(rig, files)
    await assert_holds(rig, files, rig.backends[2:])


async def fill_without_the_last(rig):
    files = await fill(rig, count=3)
    rig.backends[4].down = True
    files |= await fill(rig, 1, count=6)
    rig.backends[4].down = False
    return files


async def assert_outlasts_an_absence(rig, files, absent):
    rig.backends[absent].down = True
    for seed in range(2, 5):
        await fill(rig, seed, count=2)
    await assert_holds(rig, files, rig.disks[2:])


@pytest.mark.parametrize("let_go", [False, True])
async def test_a_repair_while_another_is_away_keeps_what_all_then_hold(rig, let_go, autojump_clock):
    files = await fill_without_the_last(rig)
    if let_go:
        rig.backends[4].down = True
        async with rig.open() as fs:
            await gc.collect(fs, purge=True, force=True)
        rig.backends[4].down = False
    rig.backends[3].down = True
    await run_fsck(rig)
    await assert_holds(rig, files, rig.disks[2:])
    await assert_outlasts_an_absence(rig, files, 3)


async def test_so_does_a_repair_that_is_killed_before_it_commits(rig, autojump_clock):
    files = await fill_without_the_last(rig)
    await check(rig, repair=True)
    await assert_outlasts_an_absence(rig, files, 3)


async def test_so_does_a_writer_that_heals_one_and_loses_another_before_its_first_commit(
    rig, autojump_clock
):
    files = await fill_without_the_last(rig)
    files |= await fill(rig, 9, count=1)  # it takes this commit, and still lacks packs
    async with rig.open() as fs:
        await healing.pay(fs.volume._state, 4)
        rig.backends[3].down = True
    await assert_outlasts_an_absence(rig, files, 3)


async def test_no_further_commit_is_kept_for_one_that_still_lacks_packs(rig, autojump_clock):
    await fill_without_the_last(rig)
    await fill(rig, 9, count=1)
    async with rig.open() as fs:
        writer = fs.volume._state.writer
        assert writer.retention.whole == writer.last.whole


async def test_no_number_of_crashes_pushes_out_what_an_absent_one_holds(rig, autojump_clock):
    files = await fill(rig, count=3)
    rig.backends[4].down = True
    rig.settings = dataclasses.replace(rig.settings, steal=True)
    for run in range(6):
        with trio.CancelScope() as life:
            async with rig.open() as fs:
                await put(fs, b"new%d" % run, b"data")
                await fs.sync()
                life.cancel()
                await trio.sleep(0)
    await assert_outlasts_an_absence(rig, files, 4)


async def test_nor_do_failed_payments_which_keep_few_commits(rig, autojump_clock, monkeypatch):
    files = await fill(rig, count=3)

    async def refuse(*_):
        raise BackendError("read-only file system")

    rig.backends[4].down = True
    async with rig.open() as fs:
        rig.backends[4].down = False
        for method in "put", "put_beside", "put_then_list":
            monkeypatch.setattr(rig.backends[4], method, refuse)
        for run in range(12):
            await put(fs, b"new%d" % run, b"data")
            await fs.volume.maintenance.checkpoint()
            await fs.volume.roster.revive()
            await fs.volume.maintenance.heal()
        assert len(fs.volume._state.whole) < 8
    await assert_outlasts_an_absence(rig, files, 4)


@pytest.mark.parametrize(("earlier", "later"), [(0, 20), (20, 20)])
async def test_nor_do_failed_payments_to_one_that_takes_commits_and_no_packs(
    rig, autojump_clock, monkeypatch, earlier, later
):
    await fill(rig, count=2)
    last, generator = rig.backends[4], random.Random(5)
    put_beside, refusing = last.put_beside, True

    async def put_only_commits(witness, name, data):
        if refusing and name.startswith("data/"):
            raise BackendError("the request is too large")
        await put_beside(witness, name, data)

    async def go_down(*_):
        raise BackendError("connection reset")

    async def write_and_heal(fs, name):
        await put(fs, name, data := generator.randbytes(70_000))
        await fs.volume.roster.revive()
        await fs.volume.maintenance.checkpoint()
        await fs.volume.roster.revive()
        await fs.volume.maintenance.checkpoint()
        await fs.volume.maintenance.heal()
        return data

    monkeypatch.setattr(last, "put_beside", put_only_commits)
    async with rig.open() as fs:
        for run in range(earlier):
            await write_and_heal(fs, b"earlier%d" % run)
        files = {"/all have it": await write_and_heal(fs, b"all have it")}
        with monkeypatch.context() as patch:
            refusing = False
            patch.setattr(healing, "supply_commits", go_down)
            await fs.volume.roster.revive()
            await fs.volume.maintenance.heal()
        await assert_holds(rig, files, rig.disks[2:])
        refusing = True
        for run in range(later):
            await write_and_heal(fs, b"later%d" % run)
        assert not await fs.volume._state.forks()
    await assert_holds(rig, files, rig.disks[2:])


async def assert_is_not_undone(rig, files):
    """All five hold these files now, and the last goes away for several runs."""
    await assert_holds(rig, files, rig.disks[2:])
    await assert_outlasts_an_absence(rig, files, 4)


async def test_a_killed_repair_counts_though_the_one_that_it_filled_is_then_away(
    rig, autojump_clock
):
    files = await fill_without_the_last(rig)
    await check(rig, repair=True)
    await assert_is_not_undone(rig, files)
    assert all(len(within(disk.objects, "leases")) <= 2 for disk in rig.disks[:4])


async def test_a_repair_counts_though_the_writer_never_reaches_the_one_that_it_filled(
    rig, autojump_clock
):
    files = await fill(rig, count=2)
    async with open_filesystem(
        rig.backends[:4], dataclasses.replace(rig.settings, write=True)
    ) as fs:
        await put(fs, b"missed", data := random.Random(1).randbytes(30_000))
        await fs.volume.maintenance.checkpoint()
        await check(rig, repair=True)
        await fs.unlink(ROOT, b"missed")
        for _ in range(3):
            await put(fs, b"later%d" % fs.volume.chain[-1].number, data[::-1])
            await gc.collect(fs)
    await assert_holds(rig, files | {"/missed": data}, rig.disks[2:])


@pytest.mark.parametrize("repaired", ["before a crash", "before the first commit"])
async def test_a_repair_counts_though_no_writer_has_yet_seen_its_mark(
    rig, autojump_clock, repaired
):
    files = await fill(rig, count=2)
    with trio.CancelScope() as crash:
        async with rig.open(rig.backends[:4]) as fs:
            await put(fs, b"missed", data := random.Random(1).randbytes(30_000))
            await fs.volume.maintenance.checkpoint()
            if repaired == "before a crash":
                await check(rig, repair=True)
                await put(fs, b"unseen", data[::-1] * 5)
                await fs.volume.sync()
                crash.cancel()
                await trio.lowlevel.checkpoint()
    async with rig.open(rig.backends[:4], steal=True) as fs:
        if repaired == "before the first commit":
            await check(rig, repair=True)
        await fs.unlink(ROOT, b"missed")
        for run in range(3):
            await put(fs, b"later%d" % run, random.Random(run + 2).randbytes(30_000))
            await gc.collect(fs)
    await assert_holds(rig, files | {"/missed": data}, rig.disks[2:])


async def test_runs_without_an_absent_one_keep_no_further_commits_for_it(rig, autojump_clock):
    await fill_without_the_last(rig)
    rig.backends[4].down = True
    kept = []
    for run in range(4):
        await run_fsck(rig)
        await fill(rig, 10 + run, count=1)
        async with rig.open(write=False) as fs:
            kept.append(fs.volume._state.whole)
    assert kept == kept[:1] * 4


async def miss(rig, fs, name, size):
    """The last backend is away for one commit, and is not healed. Gives the file."""
    rig.backends[4].down = True
    await put(fs, name, data := random.Random(name).randbytes(size))
    await fs.sync()
    rig.backends[4].down = False
    await fs.volume.roster.revive()
    return {f"/{name.decode()}": data}


async def test_one_that_missed_a_commit_is_up_to_date_once_a_late_checkpoint_lands(
    rig, autojump_clock
):
    await fill(rig, count=2)
    async with rig.open() as fs:
        await fs.volume.maintenance.checkpoint()
        files = await miss(rig, fs, b"small", 100)
        rig.backends[4].delay = 1
        await fs.volume.maintenance.checkpoint()
        await trio.sleep(10)
        rig.backends[4].delay, rig.backends[4].down = 0, True
        await put(fs, b"later", b"data")
    await assert_is_not_undone(rig, files)


async def test_so_is_one_whose_missed_packs_have_been_collected(rig, autojump_clock):
    await fill(rig, count=2)
    async with rig.open() as fs:
        await miss(rig, fs, b"large", 300_000)
        await fs.unlink(ROOT, b"large")
        await put(fs, b"kept", b"data")
        await gc.collect(fs)
        rig.backends[4].down = True
        await put(fs, b"later", b"data")
    await assert_is_not_undone(rig, {"/kept": b"data"})


async def test_so_is_one_that_stored_a_pack_and_failed_to_say_so(rig, autojump_clock, monkeypatch):
    await fill(rig, count=2)
    put_beside = rig.backends[4].put_beside

    async def put_and_fail(*arguments):
        await put_beside(*arguments)
        raise BackendError("connection reset")

    async with rig.open() as fs:
        await put(fs, b"kept", b"data")
        with monkeypatch.context() as patch:
            patch.setattr(rig.backends[4], "put_beside", put_and_fail)
            fs.volume._state.writer.packer.seal()
            await trio.sleep(0.01)
        await fs.volume.roster.revive()
        await fs.volume.maintenance.checkpoint()
        rig.backends[4].down = True
        await put(fs, b"later", b"data")
    await assert_is_not_undone(rig, {"/kept": b"data"})


async def test_so_is_one_that_takes_the_last_commit_of_a_run_and_is_not_waited_for(
    rig, autojump_clock
):
    await fill(rig, count=2)
    async with rig.open() as fs:
        await fs.volume.maintenance.checkpoint()
        files = await miss(rig, fs, b"small", 100)
    await assert_is_not_undone(rig, files)


async def test_no_number_of_doubtful_commits_pushes_out_a_whole_one(
    rig, autojump_clock, monkeypatch
):
    await fill(rig, count=2)

    async def refuse(*_):
        raise BackendError("connection reset")

    async with rig.open() as fs:
        await fs.volume.maintenance.checkpoint()
        files = await miss(rig, fs, b"small", 100)
        await fs.volume.maintenance.checkpoint()
        # With two behind, and payments that fail, nothing tells which commits are whole.
        for run in range(20):
            for backend in rig.backends[3:] if run == 0 else rig.backends[4:]:
                await put(fs, b"%s-%d" % (backend.location.name.encode(), run), b"data")
                with monkeypatch.context() as patch:
                    patch.setattr(backend, "put_beside", refuse)
                    fs.volume._state.writer.packer.seal()
                    await trio.sleep(0.01)
                await fs.volume.roster.revive()
            await fs.volume.maintenance.checkpoint()
    await assert_holds(rig, files, rig.disks[2:])


@pytest.mark.parametrize("delay", [0, 1])
async def test_a_long_catch_up_keeps_few_commits(rig, autojump_clock, delay):
    await fill_without_the_last(rig)
    async with rig.open() as fs:
        rig.backends[4].delay = delay
        for run in range(20):
            await miss(rig, fs, b"large%d" % run, 200_000)
            await fs.volume.maintenance.checkpoint()
        assert len(fs.volume._state.whole) <= 3


async def test_one_that_has_lost_the_head_does_not_cost_an_absent_one_that_state(
    rig, autojump_clock
):
    async with rig.open() as fs:
        await put(fs, b"last", b"data")
    for name in fs.volume.codec.names(fs.volume.chain[-1]):
        rig.disks[0].objects.pop(name, None)
    await assert_is_not_undone(rig, {"/last": b"data"})


async def test_a_repair_reads_from_a_backend_that_refuses_its_mark(
    rig, autojump_clock, monkeypatch
):
    files = await fill_without_the_last(rig)

    async def refuse(*_):
        raise BackendError("read-only file system")

    monkeypatch.setattr(rig.backends[1], "put", refuse)
    rig.backends[0].down = True
    await check(rig, repair=True)
    await assert_holds(rig, files, rig.disks[2:])


async def test_one_that_goes_away_as_soon_as_it_has_the_pack_that_it_lacked_keeps_that_state(
    rig, autojump_clock, monkeypatch
):
    await fill(rig, count=2)
    last = rig.backends[4]
    put_beside = last.put_beside

    async def put_and_go(witness, name, data):
        await put_beside(witness, name, data)
        last.down = name.startswith("data/")

    async with rig.open() as fs:
        await fs.volume.maintenance.checkpoint()
        files = await miss(rig, fs, b"missed", 50_000)
        await put(fs, b"taken", random.Random(1).randbytes(3_000_000))
        await fs.volume.maintenance.checkpoint()
        with monkeypatch.context() as patch:
            patch.setattr(last, "put_beside", put_and_go)
            await fs.volume.maintenance.heal()
        assert last.down
        await assert_holds(rig, files, rig.disks[2:])
        await put(fs, b"later", b"data")
    await assert_is_not_undone(rig, files)


async def test_so_does_one_that_lacked_only_a_node_of_the_catalog(rig, autojump_clock, monkeypatch):
    await fill(rig, count=2)
    last, data = rig.backends[4], random.Random(1).randbytes(3_000_000)
    last.down = True
    async with rig.open() as fs:
        await put(fs, b"missed", data)
    last.down = False
    # A sync client delivers all but one share, so there is no mark of a repair.
    leases = [set(within(disk.objects, "leases")) for disk in rig.disks]
    await check(rig, repair=True)
    for disk, before in zip(rig.disks, leases, strict=True):
        for name in set(within(disk.objects, "leases")) - before:
            del disk.objects[name]
    async with rig.open(write=False) as fs:
        nodes = [ref async for ref, _ in catalog.nodes(fs.volume.catalog())]
        for name in fs.volume.codec.names(nodes[0].id):
            rig.disks[4].objects.pop(name, None)
    put_beside = last.put_beside

    async def put_and_go(witness, name, data):
        await put_beside(witness, name, data)
        last.down = name.startswith("data/")

    with monkeypatch.context() as patch:
        patch.setattr(last, "put_beside", put_and_go)
        async with rig.open() as fs:
            await fs.volume.maintenance.heal()
            assert last.down
            await put(fs, b"later", b"data")
    await assert_is_not_undone(rig, {"/missed": data})


@pytest.mark.parametrize("writes_on", [False, True])
async def test_so_does_an_emptied_one_that_the_writer_has_repaired(rig, writes_on, autojump_clock):
    await fill(rig, count=2)
    async with rig.open() as fs:
        rig.disks[4].objects.clear()
        files = await miss(rig, fs, b"missed", 50_000)
        await fs.volume.maintenance.checkpoint()
        await fsck.check(fs.volume, repair=True)
        await assert_holds(rig, files, rig.disks[2:])
        rig.backends[4].down = True
        if writes_on:
            await put(fs, b"later", b"data")
    await assert_is_not_undone(rig, files)
