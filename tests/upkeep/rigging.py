"""Steps that the tests of upkeep share, on a volume in memory."""

import random
import stat

from keylessfs.fs.records import ROOT
from keylessfs.upkeep.fsck import check as fsck
from tests.memory import OWNER, get, put


async def fill(rig, seed=0, count=12):
    """Files in a folder, over several packs. Gives their content by path."""
    generator, files = random.Random(seed), {}
    async with rig.open() as fs:
        folder, _ = await fs.create(ROOT, b"folder%d" % seed, stat.S_IFDIR | 0o755, OWNER)
        for number in range(count):
            data = files[f"/folder{seed}/{number}"] = generator.randbytes(5000 * number + 1)
            await put(fs, b"%d" % number, data, folder)
    return files


async def assert_holds(rig, files, backends=None, **settings):
    async with rig.open(backends, write=False, **settings) as fs:
        assert {path: await get(fs, path.encode()) for path in files} == files


async def check(rig, **how):
    async with rig.open(write=False) as fs:
        return await fsck.check(fs.volume, **how)


def everything(rig):
    return [dict(disk.objects) for disk in rig.disks]
