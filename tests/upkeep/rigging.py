"""Steps that the tests of upkeep share, on a volume in memory."""

import random
import stat

from keylessfs.fs.records import ROOT
from keylessfs.progress import silent
from keylessfs.store.records import DATA
from keylessfs.upkeep import fsck_steps, requests
from keylessfs.upkeep.fsck import check as fsck
from tests.damage import within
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


async def run_fsck(rig, backends=None, *, salvage=False, repair=True, **depth):
    """All the steps of the command. Gives the report and the warnings."""

    async def ask(request, result, accept_rollback=False):
        how = {"write": request.need != "read", "accept_rollback": accept_rollback}
        async with rig.open(backends, accept_fork=True, **how) as fs:
            return await request.perform(fs, silent)

    return await fsck_steps.run_fsck(ask, requests.Check(repair, **depth), salvage=salvage)


def objects_of(rig, secret, folders=(DATA,)):
    """The name of each object's share on each disk that has one."""
    found = {}
    for disk in rig.disks:
        for name in (name for folder in folders for name in within(disk.objects, folder)):
            found.setdefault(secret.parse(name)[0], []).append((disk, name))
    return dict(sorted(found.items()))


def lose(rig, secret, object_id, shares=5):
    for disk, name in objects_of(rig, secret, (object_id.kind.folder,))[object_id][:shares]:
        del disk.objects[name]


def everything(rig):
    return [dict(disk.objects) for disk in rig.disks]
