"""A model for stories with no single line of history: files that are written once, and stay."""

import stat

from keylessfs.fs.records import ROOT
from tests.simulation.model import require, scan
from tests.simulation.workload import OWNER


class Deposits:
    def __init__(self, world):
        self.world = world
        self.names = {}
        """By content, which is never the same twice."""
        self.acknowledged = {}
        """The machine that was promised each content."""

    def draw(self):
        pick = self.world.random
        content = pick.randbytes(pick.choice([20, 3000, 12_000]))
        name = self.names[content] = b"file%d" % len(self.names)
        return name, content

    def acknowledge(self, machine, content):
        self.world.did("acknowledged", machine.name, self.names[content])
        self.acknowledged[content] = machine

    async def store(self, machine, fs):
        """One more file, and some garbage beside it."""
        name, content = self.draw()
        for each, data in (name, content), (name + b".tmp", self.world.random.randbytes(3000)):
            number, _ = await fs.create(ROOT, each, stat.S_IFREG | 0o600, OWNER)
            await fs.write(number, 0, data)
        await fs.unlink(ROOT, name + b".tmp")
        await fs.sync()
        self.acknowledge(machine, content)

    async def leave_scratch(self, fs):
        """A file that nobody minds losing, so that gc has packs to store anew once it is gone."""
        number, _ = await fs.create(ROOT, b"scratch", stat.S_IFREG | 0o600, OWNER)
        await fs.write(number, 0, self.world.random.randbytes(15_000))

    async def missing(self, fs):
        """The acknowledged contents that no file has."""
        found = {content.data for content in (await scan(fs, rescued=True)).inodes.values()}
        return [content for content in self.acknowledged if content not in found]

    async def require_all(self, fs, when):
        lost = [self.names[content] for content in await self.missing(fs)]
        require(not lost, f"{when}, the acknowledged {lost} are gone")
