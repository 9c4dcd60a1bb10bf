"""A writer commits when changes pause, within a bounded rate of requests."""

import trio

from tests.memory import Rig, get, put


async def test_a_file_is_stored_within_a_second_of_the_last_change(autojump_clock):
    rig = await Rig().create()
    async with rig.open() as fs:
        for number in range(3):
            await trio.sleep(10)
            await put(fs, b"%d" % number, b"kept")
            await trio.sleep(0.9)
            async with rig.open(write=False) as reader:
                assert await get(reader, b"%d" % number) == b"kept"


async def test_a_program_that_pauses_all_the_time_gets_no_commit_for_each_pause(autojump_clock):
    rig = await Rig().create()
    async with rig.open() as fs:
        for number in range(500):
            await put(fs, b"%d" % number, b"x")
            await trio.sleep(0.6)
        # In 300 s, 120 commits are due, and 128 may come early.
        assert fs.volume.chain[-1].number <= 250
