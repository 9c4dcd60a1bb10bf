"""Programs that sync all the time share their commits."""

import trio

from tests.memory import Rig, put

ROUNDS = 40


async def test_eight_writers_take_about_as_many_commits_as_one(autojump_clock):
    rig = await Rig().create()

    async def sync_often(number):
        for offset in range(ROUNDS):
            await trio.sleep(0.0001)
            await fs.write(number, offset, b"x")
            await fs.sync()

    async with rig.open() as fs:
        files = [await put(fs, b"%d" % each, b"") for each in range(8)]
        await fs.sync()
        for backend in rig.backends:
            backend.delay = 0.005
        first = fs.volume.chain[-1].number
        async with trio.open_nursery() as nursery:
            for number in files:
                nursery.start_soon(sync_often, number)
                await trio.sleep(0.0003)
        assert fs.volume.chain[-1].number - first <= ROUNDS + 2
