"""A file is open for writing on one machine at a time."""

import errno

import pytest
import trio

from keylessfs.errors import Error
from keylessfs.fs.records import ROOT
from keylessfs.upkeep.background import open_tended
from keylessfs.upkeep.gc import collection as gc
from tests.memory import Rig
from tests.simulation.model import read_all
from tests.turns.machines import claim, get, put, write


async def errno_of(work):
    with pytest.raises(OSError) as refused:
        await work
    return refused.value.errno


async def test_another_machine_waits_half_a_minute_and_writes_elsewhere_meanwhile(
    autojump_clock, laptop, desktop
):
    async with laptop.mounted() as one, desktop.mounted() as other:
        claimed = await claim(one, number := await put(one, b"db", b"old"))
        with trio.fail_after(3):
            await put(other, b"another", b"")
        began = trio.current_time()
        assert await errno_of(claim(other, number)) == errno.EBUSY
        assert 30 <= trio.current_time() - began < 33
        await write(one, claimed, b"new")
        one.files.release(claimed)
        with trio.fail_after(3):
            await claim(other, number)
        assert await get(other, b"db") == b"new"


async def test_requests_end_when_the_file_is_closed(autojump_clock, laptop):
    async with laptop.mounted() as shared:
        claimed = await claim(shared, await put(shared, b"log", b""))
        await trio.sleep(60)
        shared.files.release(claimed)
        await trio.sleep(15)
        before = laptop.requests()
        await trio.sleep(3600)
        assert laptop.requests() == before


async def test_a_silent_machine_loses_only_what_another_wants(autojump_clock, laptop, desktop):
    async with laptop.mounted() as one, desktop.mounted() as other:
        claimed = await claim(one, number := await put(one, b"db", b"old"))
        for wanted in (False, True):
            await trio.sleep(10)
            laptop.cut_off()
            await trio.sleep(600)
            await put(other, b"%d" % wanted, b"")
            if wanted:
                await write(other, await claim(other, number), b"two")
            laptop.reconnect()
            await trio.sleep(20)
            if not wanted:
                await write(one, claimed, b"one")
        assert await errno_of(write(one, claimed, b"bad")) == errno.EIO
        assert await get(one, b"db") == b"two"


async def test_a_deleted_file_lasts_while_it_is_open_for_writing(autojump_clock, laptop, desktop):
    async with laptop.mounted() as one, desktop.mounted() as other:
        claimed = await claim(one, number := await put(one, b"scratch", b"kept"))
        with await other.changing() as fs:
            await fs.unlink(ROOT, b"scratch")
            await gc.collect(fs)
        await write(one, claimed, b"K")
        with await one.reading() as fs:
            assert await read_all(fs, number) == b"Kept"
        one.files.release(claimed)
        await trio.sleep(10)
        with await other.changing() as fs:
            await gc.collect(fs)
            assert fs.volume.usage.inodes == 1


async def test_an_exclusive_mount_ends_every_claim(autojump_clock, laptop, desktop, caplog):
    async with laptop.mounted() as shared:
        claimed = await claim(shared, await put(shared, b"db", b"old"))
        async with Rig.open(desktop, opener=open_tended):
            assert "process 1 on laptop had files open for writing" in caplog.text
        assert await errno_of(write(shared, claimed, b"new")) == errno.EIO


async def test_gc_ends_the_claims_of_a_machine_that_has_been_silent_for_a_week(
    autojump_clock, laptop, desktop
):
    with trio.CancelScope() as crash:
        async with laptop.mounted() as shared:
            await claim(shared, await put(shared, b"scratch", b"kept"))
            await trio.sleep(10)
            with await shared.changing() as fs:
                await fs.unlink(ROOT, b"scratch")
            await trio.sleep(20)
            crash.cancel()
            await trio.sleep(1)
    for days, inodes in (6, 2), (2, 1):
        await trio.sleep(days * 86400)
        async with Rig.open(desktop, turns=True) as fs:
            await gc.collect(fs)
            assert fs.volume.usage.inodes == inodes


async def test_a_mount_outlives_the_loss_of_every_disk(autojump_clock, rig, laptop):
    async with laptop.mounted() as shared:
        claimed = await claim(shared, await put(shared, b"file", b""))
        await trio.sleep(10)
        unplugged = [dict(disk.objects) for disk in rig.disks]
        for disk in rig.disks:
            disk.objects.clear()
        roster = shared.store.roster
        await roster.ask(roster.conns, roster.probe)  # as `status` does
        with pytest.raises(Error):
            await put(shared, b"more", b"")
        await trio.sleep(20)
        for disk, objects in zip(rig.disks, unplugged, strict=True):
            disk.objects.clear()
            disk.objects.update(objects)
        await trio.sleep(60)
        await write(shared, claimed, b"back")
        assert await get(shared, b"file") == b"back"
