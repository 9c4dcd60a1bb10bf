"""A volume in memory whose backends count as remote, and what reading it downloads."""

import dataclasses
import math
import random
import stat

from keylessfs.fs.records import ROOT
from keylessfs.volume.settings import Sizes
from tests.memory import OWNER, Rig, get, put
from tests.shared_line import Remote, SharedLine


class RemoteRig(Rig):
    """With real sizes. The first `local` backends are disks."""

    def __init__(self, caches=None, local=0):
        super().__init__(sizes=Sizes())
        self.settings = dataclasses.replace(self.settings, caches=caches)
        line = SharedLine(math.inf, math.inf, round_trip=0, slice_size=math.inf)
        for backend in self.backends[local:]:
            backend.backend = Remote(backend.backend, line)
            backend.traffic = backend.backend.traffic

    async def store(self, files, folder=b"folder"):
        async with self.open() as fs:
            number, _ = await fs.create(ROOT, folder, stat.S_IFDIR | 0o755, OWNER)
            for name, data in files.items():
                await put(fs, name, data, number)

    async def restore(self, files, folder=b"folder", **settings):
        """Read these files as a new process would, and give the bytes and requests it took."""
        async with self.open(write=False, **settings) as fs:
            with Meter(fs) as used:
                for name, data in files.items():
                    assert await get(fs, b"/" + folder + b"/" + name) == data
        return used


class Meter:
    def __init__(self, fs):
        self._conns = fs.volume.roster.conns

    def _counts(self):
        return sum(x.received for x in self._conns), sum(x.requests for x in self._conns)

    def __enter__(self):
        self._before = self._counts()
        return self

    def __exit__(self, *_):
        now = self._counts()
        self.bytes, self.requests = now[0] - self._before[0], now[1] - self._before[1]


def noise(count, size, seed=0):
    generator = random.Random(seed)
    return {b"file-%d" % number: generator.randbytes(size) for number in range(count)}
