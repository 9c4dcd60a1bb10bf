"""Rare meetings of faults that once broke a promise, each staged directly."""

import dataclasses
import random

import pytest
import trio

from keylessfs import schemes
from keylessfs.backends import BackendError
from keylessfs.backends.memory import MemoryBackend
from keylessfs.backends.wrappers.faults import Faulty
from keylessfs.errors import Error
from keylessfs.fs.records import ROOT
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.store.fanout import Fanout
from keylessfs.store.records import ANCHORS, COMMITS, LEASES, Kind
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck.report import CLEAN, REPAIRED
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import reshape
from keylessfs.volume.capacity import Capacity
from keylessfs.volume.errors import Fenced
from keylessfs.volume.maintenance import healing, resharing
from tests.memory import SMALL, Rig, get, put


def names_in(disk, folder):
    return [name for name in disk.objects if name.startswith(folder)]


async def test_a_refresh_that_wakes_late_spares_the_next_writers_anchors(
    autojump_clock, monkeypatch
):
    rig = await Rig(3).create()
    supply_commits = resharing.supply_commits

    async def sleep_through_a_takeover(*_):
        monkeypatch.setattr(resharing, "supply_commits", lambda *_: sleeper.sync())
        async with rig.open(steal=True) as fs:
            with monkeypatch.context() as patch:
                patch.setattr(resharing, "supply_commits", supply_commits)
                await reshape.refresh(fs.volume)

    async with rig.open() as sleeper:
        await put(sleeper, b"file", b"precious")
        monkeypatch.setattr(resharing, "supply_commits", sleep_through_a_takeover)
        with pytest.raises(Error, match="lacks the new anchor"):
            await reshape.refresh(sleeper.volume)
    async with rig.open(write=False) as fs:
        assert await get(fs, b"file") == b"precious"


async def test_a_killed_refresh_spares_the_anchors_of_the_next(autojump_clock, monkeypatch):
    rig, release = await Rig(3).create(), trio.Event()
    supply_commits, supplied, held = resharing.supply_commits, [], []

    async def count_supplies(*arguments):
        await supply_commits(*arguments)
        supplied.append(arguments)

    class Slow(Faulty):
        async def list(self, folder):
            if folder == ANCHORS and len(supplied) == 3 and len(held) < 3:
                held.append(self)
                command.cancel()
                await release.wait()
            async for page in super().list(folder):
                yield page

    monkeypatch.setattr(resharing, "supply_commits", count_supplies)
    async with rig.open([Slow(disk) for disk in rig.disks]) as fs:
        await put(fs, b"file", b"precious")
        with trio.CancelScope() as command:
            await reshape.refresh(fs.volume)
        assert command.cancelled_caught
        await reshape.refresh(fs.volume)
        release.set()
        await trio.sleep(1)
    async with rig.open(write=False) as fs:
        assert await get(fs, b"file") == b"precious"


async def test_a_writer_that_slept_through_a_move_to_other_backends_is_not_acknowledged(
    autojump_clock,
):
    rig = await Rig(3).create()
    with pytest.raises(Error):
        async with rig.open() as sleeper:
            async with rig.open(steal=True) as fs:
                leaving = list(fs.volume.roster.conns)
                joining = [Connection(MemoryBackend(f"new{number}")) for number in range(3)]
                for conn in joining:
                    fs.volume.roster.add(conn)
                scheme = schemes.create("compact", 3)
                await reshape.reshape(fs.volume, scheme, UserKeys(), joining, leaving)
            await put(sleeper, b"file", b"would be lost")


async def test_a_lease_that_reached_one_backend_before_its_writer_died_fences_nobody(
    autojump_clock,
):
    rig = await Rig(3).create()
    async with rig.open() as fs:
        store, epoch = fs.volume.store, fs.volume._state.writer.lease.epoch
        (ghost,) = store.secret.names(store.new_id(Kind.LEASE, epoch + 1, 2), 1)
        rig.disks[0].objects[ghost] = b"lands late"
        await put(fs, b"file", b"kept")
    async with rig.open(write=False) as fs:
        assert await get(fs, b"file") == b"kept"


async def test_a_lease_that_one_backend_hides_still_fences(autojump_clock):
    rig = await Rig(3).create()
    with pytest.raises(Fenced):
        async with rig.open() as sleeper:
            before = dict(rig.disks[0].objects)
            async with rig.open(steal=True):
                rig.disks[0].objects = before
            await put(sleeper, b"file", b"would be lost")


async def test_a_lease_that_is_put_again_has_the_same_bytes(autojump_clock):
    rig, contents = await Rig(2).create(threshold=2), []

    class Flaky(Faulty):
        async def put(self, name, data):
            await super().put(name, data)
            if name.startswith(LEASES):
                contents.append((name, bytes(data)))
                if len(contents) == 2:
                    raise BackendError("the answer was lost")

    async with rig.open([Flaky(rig.disks[0]), rig.disks[1]]):
        pass
    assert len(contents) == 3
    assert contents[1] == contents[2]


async def test_healing_is_not_upset_by_a_commit_that_follows_its_listing(
    autojump_clock, monkeypatch
):
    rig, list_folder = await Rig(3).create(), healing.list_folder

    async def list_and_fall_behind(*arguments):
        listing = await list_folder(*arguments)
        await put(fs, b"later", b"later")
        await fs.sync()
        return listing

    async with rig.open() as fs:
        await put(fs, b"file", b"first")
        await fs.sync()
        lost = names_in(rig.disks[0], COMMITS)[-1]
        await rig.disks[0].delete([lost])
        monkeypatch.setattr(healing, "list_folder", list_and_fall_behind)
        await healing.supply_commits(fs.volume._state, 0, fs.volume.roster.holders[0])
        assert lost in rig.disks[0].objects


async def test_cancelled_calls_do_not_pass_for_finished(autojump_clock):
    conn, went_on = Connection(MemoryBackend()), []

    async def answer_as_all_is_cancelled(_):
        nursery.cancel_scope.deadline = trio.current_time()

    async with trio.open_nursery() as nursery:
        await Fanout(nursery, answer_as_all_is_cancelled).gather([conn], lambda: False)
        went_on.append(True)
    assert not went_on


async def test_gc_goes_on_after_sweeping_for_room(autojump_clock, monkeypatch):
    sizes = dataclasses.replace(SMALL, pack=16 << 10, node=160, packs_a_pass=2)
    rig, noise = await Rig(3, sizes=sizes).create(), random.Random(1).randbytes(8 << 10)
    measure, measured = Capacity.measure, []

    async def tight_every_other_time(room, *arguments, **how):
        await measure(room, *arguments, **how)
        measured.append(room)
        room.spare *= len(measured) % 2

    async with rig.open(cache_size=0, deduplication=False) as fs:
        for number in range(24):
            await put(fs, b"%d" % number, noise)
        for number in range(0, 24, 2):
            await fs.unlink(ROOT, b"%d" % number)
        monkeypatch.setattr(Capacity, "measure", tight_every_other_time)
        assert (await gc.collect(fs)).repacked >= 12
        assert await get(fs, b"23") == noise


@pytest.mark.parametrize(("liar", "victim"), [(0, 1), (1, 0)])
async def test_a_backend_with_anothers_anchor_does_not_displace_it(autojump_clock, liar, victim):
    rig = await Rig(3).create()
    (anchor,) = names_in(rig.disks[victim], ANCHORS)
    rig.disks[liar].objects[anchor] = rig.disks[victim].objects[anchor]
    async with rig.open() as fs:
        await put(fs, b"file", b"written at quorum")
    await rig.disks[liar].delete(names_in(rig.disks[liar], COMMITS))
    async with rig.open() as fs:
        assert (await fsck.check(fs.volume, repair=True)).outcome == REPAIRED
        assert (await fsck.check(fs.volume)).outcome == CLEAN


async def test_no_gc_waits_for_a_removed_backend_to_complete_a_stray_commit(autojump_clock):
    rig = await Rig().create()
    async with rig.open() as fs:
        await put(fs, b"file", b"kept")
    before = [dict(disk.objects) for disk in rig.disks]
    async with rig.open() as fs:
        for name in (b"in a checkpoint", b"in its journal"):
            await put(fs, name, b"never acknowledged")
            await fs.sync()
        journal, secret = fs.volume.chain[-1], fs.volume.store.secret
        names = secret.names(journal, 5)
        late = [{x: disk.objects[x] for x in names if x in disk.objects} for disk in rig.disks]
    for disk, objects in zip(rig.disks, before, strict=True):
        disk.objects = objects
    for _ in range(2):
        async with rig.open() as fs:
            await fs.volume.maintenance.checkpoint()
    for disk, objects in zip(rig.disks, late, strict=True):
        disk.objects |= objects
    async with rig.open() as fs:
        leaving = fs.volume.roster.conns[:1]
        await reshape.reshape(fs.volume, schemes.create("compact", 4, 2), UserKeys(), (), leaving)
        await gc.collect(fs, purge=True, force=True)
        assert await get(fs, b"file") == b"kept"
    assert not [name for disk in rig.disks for name in names if name in disk.objects]


async def test_a_missed_commit_does_not_hide_that_all_have_caught_up_since(autojump_clock):
    rig = await Rig().create()
    async with rig.open() as fs:
        await put(fs, b"first", b"")
        await fs.sync()
        rig.backends[0].full = True
        await put(fs, b"second", b"")
        await fs.sync()
        rig.backends[0].full = False
        await put(fs, b"third", b"all five had this")
        await fs.volume._state.writer.checkpoint()  # as in a gc, which keeps healing out
        rig.backends[1].down = True
        for _ in range(4):
            await fs.volume._state.writer.checkpoint()
            await fs.volume._state.writer.prune()
    rig.backends[1].down = False
    async with rig.open(rig.backends[1:4], write=False) as fs:
        assert await get(fs, b"third") == b"all five had this"
