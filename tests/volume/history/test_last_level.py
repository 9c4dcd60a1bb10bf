"""Whenever the disks themselves show that all five hold the head, any three keep giving it back."""

import dataclasses
import random
from itertools import combinations

import pytest
import trio

from keylessfs.backends import BackendError
from keylessfs.backends.memory import MemoryBackend
from keylessfs.fs.records import ROOT
from keylessfs.upkeep.gc import collection as gc
from keylessfs.volume import catalog
from tests.memory import Rig, get, put
from tests.upkeep.rigging import check

STEPS = "small", "small", "large", "delete", "checkpoint", "checkpoint", "gc", "heal"
MOODS = "well", "well", "well", "down", "down", "slow", "fails after storing"


def copy_of(disk):
    copy = MemoryBackend(disk.location.name)
    copy.objects, copy.folders = dict(disk.objects), set(disk.folders)
    return copy


class Life:
    """Each change counts up the file `age`."""

    def __init__(self, rig, seed):
        self.rig, self.chance = rig, random.Random(seed)
        self.age = self.floor = 0
        self.files = []

    def upset_one(self):
        for each in self.rig.backends:
            each.down, each.delay = False, 0
            vars(each).pop("put_beside", None)
        backend, mood = self.rig.backends[self.chance.choice([3, 4, 4])], self.chance.choice(MOODS)
        backend.down, backend.delay = mood == "down", int(mood == "slow")
        if mood == "fails after storing":
            put_beside = backend.put_beside

            async def put_and_fail(*arguments):
                await put_beside(*arguments)
                raise BackendError("connection reset")

            backend.put_beside = put_and_fail

    async def look_at_the_disks(self):
        disks = list(map(copy_of, self.rig.disks))
        async with self.rig.open(disks, write=False) as fs:
            volume = fs.volume
            ids = [*volume.chain, *[x.id async for x in catalog.objects(volume.catalog())]]
            stored = {name for disk in disks for name in disk.objects}
            if all(stored.issuperset(volume.codec.names(each)) for each in ids):
                self.floor = int(await get(fs, b"age"))

    async def read_from_three(self):
        for others in combinations(self.rig.disks[:4], 2):
            async with self.rig.open(
                [*map(copy_of, (*others, self.rig.disks[4]))], write=False
            ) as fs:
                assert int(await get(fs, b"age")) >= self.floor
                async for name, _ in fs.entries(ROOT):
                    await get(fs, name)

    async def step(self, fs):
        if self.chance.random() < 0.5:
            self.upset_one()
            await fs.volume.roster.revive()
        if (step := self.chance.choice(STEPS)) == "heal":
            await fs.volume.maintenance.heal()
        else:
            self.age += 1
            await fs.write((await fs.resolve(b"age"))[0], 0, b"%05d" % self.age)
        if step == "large":
            self.files.append(b"%d" % self.age)
            await put(fs, self.files[-1], self.chance.randbytes(140_000))
        elif step == "delete" and self.files:
            await fs.unlink(ROOT, self.files.pop())
        elif step == "checkpoint":
            await fs.volume.maintenance.checkpoint()
        elif step == "gc":
            await gc.collect(fs)
        await fs.sync()
        await trio.sleep(8)
        await self.look_at_the_disks()

    async def run(self):
        self.upset_one()
        if self.chance.random() < 0.3:
            await check(self.rig, repair=True)  # as far as a repair gets without a commit
            await self.look_at_the_disks()
            self.upset_one()
        with trio.CancelScope() as process:
            async with self.rig.open() as fs:
                for _ in range(self.chance.randint(0, 8)):
                    await self.step(fs)
                if self.chance.random() < 0.2:
                    process.cancel()
                    await trio.lowlevel.checkpoint()
        await self.look_at_the_disks()
        await self.read_from_three()


@pytest.mark.parametrize("seed", range(12))
async def test_whatever_the_writer_believed_that_it_owed(autojump_clock, seed):
    rig = await Rig().create()
    rig.settings = dataclasses.replace(rig.settings, steal=True)
    async with rig.open() as fs:
        await put(fs, b"age", b"00000")
    life = Life(rig, seed)
    for _ in range(5):
        await life.run()
