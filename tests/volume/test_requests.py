"""What work costs in requests and round trips, on a fake clock."""

import os

import pytest
import trio

from keylessfs.upkeep.background import open_tended
from keylessfs.volume.settings import Sizes
from tests.memory import Rig, put

TRIP = 0.05


@pytest.fixture
async def far():
    rig = await Rig(sizes=Sizes()).create()
    async with rig.open() as fs:
        await put(fs, b"first", b"data")
    for backend in rig.backends:
        backend.delay = TRIP
    return rig


def requests(fs):
    return [conn.requests for conn in fs.volume.roster.conns]


async def test_opening_takes_at_most_ten_round_trips_and_a_small_fsync_two(far, autojump_clock):
    start = trio.current_time()
    async with far.open(opener=open_tended) as fs:
        assert trio.current_time() - start <= 10.01 * TRIP
        number = await put(fs, b"log", b"line")
        await fs.sync()
        await fs.write(number, 4, bytes(4096))
        start = trio.current_time()
        await fs.sync()
        assert trio.current_time() - start == pytest.approx(2 * TRIP)


async def test_an_idle_writer_makes_twelve_requests_an_hour_and_an_idle_reader_none(
    far, autojump_clock
):
    async with far.open(opener=open_tended) as writer, far.open(write=False) as reader:
        await trio.sleep(60)
        before = requests(writer), requests(reader)
        await trio.sleep(3600)
        assert [now - then for now, then in zip(requests(writer), before[0], strict=True)] == [
            12
        ] * 5
        assert requests(reader) == before[1]


async def test_a_change_that_nobody_syncs_is_safe_within_five_seconds(far, autojump_clock):
    async with far.open() as writer:
        await trio.sleep(100)
        await put(writer, b"unsynced", b"data")
        await trio.sleep(5)
        async with far.open(write=False) as reader:
            assert (await reader.resolve(b"unsynced"))[1].size == 4


async def test_a_large_file_is_read_far_ahead_and_each_byte_once(far, autojump_clock):
    size, step = 96 << 20, 1 << 20
    async with far.open() as fs:
        number = await put(fs, b"large", os.urandom(step) * (size // step))
    async with far.open(write=False) as fs:
        file, start = await fs.open(number), trio.current_time()
        for offset in range(0, size, step):
            assert len(await fs.read(file, offset, step)) == step
        assert trio.current_time() - start < 8 * TRIP
        assert sum(conn.received for conn in fs.volume.roster.conns) < 1.05 * size
