import random

import pytest
import trio

from keylessfs.backends.memory import MemoryBackend
from keylessfs.errors import Error
from keylessfs.store import scrub
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Unreadable
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.membership import replace
from keylessfs.volume.errors import Fenced
from tests.files.commands.test_inbox import Box, file, to
from tests.memory import Rig, get, put
from tests.upkeep.rigging import assert_holds, everything, fill


async def test_a_fault_that_has_passed_is_not_taken_for_a_lost_object(autojump_clock, monkeypatch):
    rig, rebuild = await Rig().create(), scrub.rebuild_cheaply
    faults = [Unreadable("backends that are well again by now")]

    async def flaky(*arguments):
        if faults:
            raise faults.pop()
        return await rebuild(*arguments)

    async with rig.open() as fs:
        await put(fs, b"file", b"content")
    monkeypatch.setattr(scrub, "rebuild_cheaply", flaky)
    rig.backends[0].down = True
    async with rig.open() as fs:
        old, new = fs.volume.roster.conns[0], Connection(MemoryBackend("new"))
        assert await replace.replace(fs.volume, old, new, lambda: None) == 0
        assert not faults
        assert (await fsck.check(fs.volume)).outcome == CLEAN


@pytest.mark.parametrize("pause", [0.003, 0.007, 0.02])
async def test_what_is_written_meanwhile_needs_no_share_from_the_old_place(autojump_clock, pause):
    rig, written = await Rig(2).create(threshold=2), {}
    for backend in rig.backends:
        backend.delay = 0.01
    new, done = MemoryBackend("new"), trio.Event()

    async def keep_writing(fs):
        while not done.is_set():
            name = b"%d" % len(written)
            written[name] = random.Random(name).randbytes(70_000)
            await put(fs, name, written[name])
            await trio.sleep(pause)

    async with rig.open() as fs, trio.open_nursery() as nursery:
        nursery.start_soon(keep_writing, fs)
        await trio.sleep(0.05)
        assert (
            await replace.replace(fs.volume, fs.volume.roster.conns[0], Connection(new), done.set)
            == 0
        )
    async with rig.open([new, rig.backends[1]], write=False) as fs:
        assert {name: await get(fs, name) for name in written} == written


async def test_a_writer_that_was_taken_over_replaces_nothing(autojump_clock):
    rig, switched = await Rig(3).create(threshold=2), trio.Event()
    async with rig.open() as fs:
        await put(fs, b"early", b"content")
        await fs.volume.sync()
        async with rig.open(rig.backends[:2], steal=True) as rival:
            await put(rival, b"late", b"acknowledged")
        old, new = fs.volume.roster.conns[0], Connection(MemoryBackend("new"))
        with pytest.raises(Fenced):
            await replace.replace(fs.volume, old, new, switched.set)
        assert not switched.is_set()
    await assert_holds(rig, {"/late": b"acknowledged"}, rig.backends[:2])


async def test_a_writer_below_its_quorum_can_replace_a_backend(autojump_clock):
    rig, new = await Rig().create(), MemoryBackend("new")
    files = await fill(rig, count=3)
    async with rig.open() as fs:
        rig.backends[0].down = rig.backends[1].down = True
        await fs.volume.roster.ask(fs.volume.roster.conns, lambda conn: conn.size("data/x"))
        old = fs.volume.roster.conns[0]
        assert await replace.replace(fs.volume, old, Connection(new), lambda: None) == 0
    await assert_holds(rig, files, [new, *rig.backends[3:]])


async def test_a_backend_that_holds_part_of_an_unread_commit_is_not_replaced(rig, autojump_clock):
    rig.backends[4].down = True
    async with rig.open() as fs:
        await put(fs, b"file", b"acknowledged")
        await fs.volume.sync()
        held = everything(rig)
    for disk, objects in zip(rig.disks, held, strict=True):
        disk.objects.clear()
        disk.objects.update(objects)
    rig.backends[0].down = rig.backends[1].down = True
    rig.backends[4].down = False
    async with rig.open(write=False) as fs:
        old, new = fs.volume.roster.conns[2], Connection(MemoryBackend("new"))
        with pytest.raises(Error, match="Reconnect"):
            await replace.replace(fs.volume, old, new, lambda: None)
    assert everything(rig) == held


@pytest.mark.parametrize("dead", [False, True])
async def test_puts_that_wait_in_the_inbox_move_too(autojump_clock, dead):
    box, new = await Box(count=12).create(), MemoryBackend("new")
    async with box.mount() as fs:
        await box.send(to(b"sent"), *file())
        box.backends[0].down = dead
        await fs.volume.roster.ask(fs.volume.roster.conns, lambda conn: conn.size("data/x"))
        await replace.replace(fs.volume, fs.volume.roster.conns[0], Connection(new), lambda: None)
        assert parcels_on(new) == parcels_on(box.disks[0]) != {}


async def test_the_old_share_of_a_put_that_cannot_be_read_now_is_kept(autojump_clock):
    box, new = await Box(count=12).create(), MemoryBackend("new")
    async with box.mount() as fs:
        await box.send(to(b"sent"), *file())
        for disk, name in box.waiting()[1:]:
            del disk.objects[name]
        await replace.replace(fs.volume, fs.volume.roster.conns[0], Connection(new), lambda: None)
        assert parcels_on(new) == parcels_on(box.disks[0]) != {}


def parcels_on(disk):
    return {name: data for name, data in disk.objects.items() if name.startswith("inbox/")}
