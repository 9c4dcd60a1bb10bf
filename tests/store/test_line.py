"""A volume behind one shared line. Times are on the fake clock."""

import dataclasses
import random
from contextlib import suppress

import pytest
import trio

from keylessfs.backends import BackendError
from keylessfs.fs.records import ROOT
from keylessfs.tasks import tasks
from tests.memory import get, put
from tests.shared_line import SharedLine, behind

MEGABIT = 125_000
DATA = random.Random(1).randbytes(10_000_000)


async def write(fs, name, data):
    number = await put(fs, name, b"")
    for offset in range(0, len(data), 1 << 20):
        await fs.write(number, offset, data[offset : offset + (1 << 20)])
    await fs.sync()


async def read(fs, path):
    """In order and in pieces, as a program does."""
    number, inode = await fs.resolve(path)
    file = await fs.open(number)
    pieces = [bytes(await fs.read(file, at, 1 << 20)) for at in range(0, inode.size, 1 << 20)]
    fs.close(file)
    return b"".join(pieces)


async def filled(line, **how):
    rig = await behind(line, **how)
    async with rig.open(rig.faults) as fs:
        await put(fs, b"file", DATA)
    return rig


@pytest.mark.parametrize("megabits", [0.5, 2, 20])
async def test_a_slow_uplink_is_filled_and_nothing_is_sent_twice(megabits, autojump_clock, caplog):
    line = SharedLine(megabits * MEGABIT, 16 * MEGABIT)
    rig, least = await behind(line), len(DATA) * 5 / 3
    async with rig.open() as fs:
        start = trio.current_time()
        await write(fs, b"file", DATA)
        assert trio.current_time() - start < 1.2 * least / line.up.rate
        assert not fs.volume.owed
    assert line.up.bytes < 1.1 * least
    assert not caplog.records


@pytest.mark.parametrize("megabits", [0.5, 16, 100])
async def test_a_full_downlink_is_not_asked_for_more(megabits, autojump_clock, caplog):
    line = SharedLine(2 * MEGABIT, megabits * MEGABIT)
    async with (await filled(line)).open(write=False) as fs:
        assert await read(fs, b"/file") == DATA
    assert line.down.bytes < 1.15 * len(DATA)
    assert not caplog.records


async def test_a_backend_with_few_of_many_streams_is_not_taken_for_slow(autojump_clock):
    line = SharedLine(2 * MEGABIT, 100 * MEGABIT)
    async with (await filled(line)).open(write=False) as fs:
        await read(fs, b"/file")  # so that the line's capacity is known
        few, many, *_ = fs.volume.roster.conns
        await many.put("data/share", DATA[: 1 << 20])
        await few.put("data/share", DATA[: 1 << 20])
        async with trio.open_nursery() as nursery:
            for conn in [few, *[many] * 19]:
                nursery.start_soon(conn.get, "data/share", 0, 1 << 20)
            for _ in range(14):
                await trio.sleep(0.1)
                assert not few.route.slow_to_give


async def test_backends_that_are_each_slower_than_the_line_work_side_by_side(autojump_clock):
    rig = await behind(SharedLine(100 * MEGABIT, 100 * MEGABIT))
    for backend in rig.backends:
        backend.rate = 100_000
    async with rig.open() as fs:
        start = trio.current_time()
        await write(fs, b"file", DATA)
        assert trio.current_time() - start < 1.2 * len(DATA) / 3 / 100_000


@pytest.mark.parametrize("slow", range(5))
async def test_one_slow_backend_holds_up_neither_writes_nor_reads(slow, autojump_clock):
    rig = await filled(SharedLine(20 * MEGABIT, 20 * MEGABIT))
    async with rig.open() as fs:
        rig.backends[slow].rate = 20_000
        with trio.fail_after(10):
            assert await read(fs, b"/file") == DATA
        with trio.fail_after(12):
            await write(fs, b"other", DATA[::-1])
        assert fs.volume.roster.conns[slow].fault is None


@pytest.mark.parametrize(("fault", "value"), [("rate", 100), ("hangs_on_puts", True)])
async def test_a_backend_that_gets_nowhere_is_set_aside_after_its_timeout(
    fault, value, autojump_clock, caplog
):
    rig = await behind(SharedLine(100 * MEGABIT, 100 * MEGABIT))
    async with rig.open() as fs, fs.volume.maintenance.at_the_slowest_pace(), tasks() as nursery:
        conn = fs.volume.roster.conns[0]

        async def keep_listing():
            while True:
                with suppress(BackendError):
                    await conn.list("leases", bool)

        if fault == "hangs_on_puts":
            nursery.start_soon(keep_listing)
        setattr(rig.backends[0], fault, value)
        nursery.start_soon(write, fs, b"file", DATA[: 8 << 20])
        await trio.sleep(9)
        assert not caplog.records
        await trio.sleep(2.5)
        assert "b0 is set aside" in caplog.text


async def test_time_that_the_user_spends_at_a_prompt_is_no_timeout(autojump_clock):
    rig = await behind(SharedLine(20 * MEGABIT, 20 * MEGABIT))
    async with rig.open(write=False) as fs:
        rig.faults[0].delay, rig.backends[0].traffic.prompts = 60, 1
        assert await fs.volume.roster.conns[0].list("anchors", bool)


@pytest.mark.parametrize("megabits", [2, 20])
async def test_a_small_read_goes_ahead_of_a_bulk_upload(megabits, autojump_clock):
    rig = await filled(SharedLine(megabits * MEGABIT, 16 * MEGABIT))
    async with rig.open() as fs, tasks() as nursery:
        number, _ = await fs.lookup(ROOT, b"file")

        async def time_a_read(offset):
            start, file = trio.current_time(), await fs.open(number)
            assert await fs.read(file, offset, 4096) == DATA[offset : offset + 4096]
            return trio.current_time() - start

        idle = await time_a_read(0)
        nursery.start_soon(write, fs, b"bulk", DATA[::-1])
        for offset in 3 << 20, 5 << 20, 7 << 20:
            await trio.sleep(1.5)
            assert await time_a_read(offset) < 3 * idle


async def test_the_limits_hold_over_all_backends_together(autojump_clock):
    line = SharedLine(100 * MEGABIT, 100 * MEGABIT)
    rig = await behind(line, upload_limit=500_000, download_limit=200_000)
    data = random.Random(2).randbytes(30_000_000)  # the last shares come before they are paid for
    async with rig.open() as fs:
        start = trio.current_time()
        await write(fs, b"file", data)
        assert 450_000 < line.up.bytes / (trio.current_time() - start) < 525_000
    async with rig.open(write=False) as fs:
        start, before = trio.current_time(), line.down.bytes
        assert await read(fs, b"/file") == data
        assert 180_000 < (line.down.bytes - before) / (trio.current_time() - start) < 220_000


async def test_two_disks_and_a_bucket_download_no_data_even_if_a_disk_is_slow(autojump_clock):
    line = SharedLine(100 * MEGABIT, 100 * MEGABIT, round_trip=0.001)
    rig = await filled(line, count=3, local=2, threshold=2)
    async with rig.open(write=False, poll_interval=1000) as fs:
        before, rig.faults[0].delay = line.down.bytes, 0.5
        assert await read(fs, b"/file") == DATA
        assert line.down.bytes == before


async def test_a_read_last_backend_is_read_only_when_the_others_do_not_suffice(autojump_clock):
    rig = await filled(SharedLine(100 * MEGABIT, 100 * MEGABIT), count=3, threshold=2)
    costly = rig.backends[0]
    costly.location = dataclasses.replace(costly.location, read_last=True)
    async with rig.open(write=False, poll_interval=1000) as fs:
        before, rig.backends[1].rate = costly.traffic.received, 100_000
        assert await read(fs, b"/file") == DATA
        assert costly.traffic.received == before
    rig.faults[1].down = True
    async with rig.open(write=False) as fs:
        assert await get(fs, b"/file") == DATA
