"""Operations wait for a line that is down, but not for ever, and not for what won't mend."""

import pytest
import trio

from keylessfs.errors import Error
from keylessfs.store.errors import Unavailable, Unreadable
from keylessfs.tasks import tasks
from tests.memory import get, put
from tests.shared_line import SharedLine, behind

DATA = bytes(range(256)) * 16


def line():
    return SharedLine(2_500_000, 12_500_000)


async def stored(line, **how):
    rig = await behind(line, compression=False, **how)
    async with rig.open() as fs:
        await put(fs, b"old", DATA)
    return rig


async def test_reads_and_writes_wait_out_an_outage_and_no_backend_is_left_behind(autojump_clock):
    rig = await stored(shared := line())
    async with rig.open() as fs, trio.open_nursery() as nursery:

        async def read():
            assert await get(fs, b"/old") == DATA

        shared.cut(200)
        await put(fs, b"new", DATA * 500)
        nursery.start_soon(read)
        nursery.start_soon(fs.sync)
        await trio.sleep(100)
        assert "reading and writing must wait for b0, b1" in fs.volume.roster.patience.describe()
        with trio.fail_after(110):
            await fs.sync()
        assert not fs.volume.owed
    async with rig.open(rig.faults[2:], write=False) as fs:
        assert await get(fs, b"/new") == DATA * 500


async def test_patience_ends_once_for_all_who_wait_and_the_volume_still_recovers(autojump_clock):
    rig = await stored(shared := line(), patience=60)
    async with rig.open() as fs:
        shared.cut(400)
        start = trio.current_time()
        await put(fs, b"new", DATA)
        for _ in range(2):
            with pytest.raises(Unavailable, match="0 of 5 backends take writes"):
                await fs.sync()
            assert 60 < trio.current_time() - start < 130
        with trio.fail_after(110), pytest.raises(Unreadable):
            await get(fs, b"/old")
        await trio.sleep_until(shared.back_at + 30)
        await fs.sync()
        shared.cut(40)
        await put(fs, b"later", DATA)
        await fs.sync()


async def test_a_volume_whose_backends_all_hang_on_puts_fails_in_the_end(autojump_clock):
    rig = await stored(line(), patience=60)
    async with rig.open() as fs:
        for backend in rig.backends:
            backend.hangs_on_puts = True
        await put(fs, b"new", DATA)
        with trio.fail_after(100), pytest.raises(Unavailable):
            await fs.sync()
        for backend in rig.backends:
            backend.hangs_on_puts = False


async def test_opening_does_not_wait(autojump_clock):
    rig = await stored(shared := line())
    shared.cut(200)
    with trio.fail_after(11), pytest.raises(Error):
        async with rig.open():
            pass


@pytest.mark.parametrize("local", [0, 2], ids=["refused", "missing disks"])
async def test_a_refusal_or_a_missing_disk_fails_at_once(local, autojump_clock):
    rig = await stored(line(), local=local)
    async with rig.open() as fs:
        rig.faults[0].down = rig.faults[1].down = True
        await put(fs, b"new", DATA)
        with trio.fail_after(2), pytest.raises(Unavailable):
            await fs.sync()
        rig.faults[0].down = rig.faults[1].down = False


async def test_ending_the_patience_ends_every_wait(autojump_clock):
    rig = await stored(shared := line())
    async with rig.open() as fs, tasks() as nursery:
        shared.cut(200)
        await put(fs, b"new", DATA)

        async def give_up():
            await trio.sleep(50)
            fs.volume.roster.patience.end()

        nursery.start_soon(give_up)
        with trio.fail_after(53), pytest.raises(Unavailable):
            await fs.sync()
        shared.cut(0)
