"""A small volume whose trees are several levels deep, written in many sittings."""

import dataclasses
import itertools
import random
import stat
import time

from keylessfs.fs.attributes import Change
from keylessfs.fs.records import ROOT
from tests.fs.checks import after_a_crash
from tests.memory import OWNER, SMALL, Rig, put
from tests.salvaging import files_of

FOLDER = stat.S_IFDIR | 0o755
TINY = dataclasses.replace(SMALL, pack=16 << 10, node=256, inline=2 << 10)


async def tiny_rig(scheme="compact"):
    """Its clock leaps, so that no two changes fall into one tick."""
    rig, ticks = Rig(sizes=TINY), itertools.count(time.time_ns(), 10**8)
    host = dataclasses.replace(
        rig.settings.host, now=lambda: next(ticks), random=random.Random(0).randbytes
    )
    rig.settings = dataclasses.replace(rig.settings, host=host)
    return await rig.create(scheme)


@dataclasses.dataclass
class Deep:
    rig: Rig
    secret: object
    trees: dict
    """The files of each snapshot, and under None those of the present."""

    def copy(self):
        return after_a_crash(self.rig)


async def grow(scheme="compact"):
    rig, pick, trees = await tiny_rig(scheme), random.Random(1), {}
    async with rig.open() as fs:
        folders = [ROOT]
        for name in (b"a", b"b", b"c"):
            folders.append((await fs.create(folders[-1], name, FOLDER, OWNER))[0])
        for at in range(18):
            await put(fs, b"file%d" % at, pick.randbytes(at * 300), folders[min(at % 6, 3)])
        text = await put(fs, b"text", b"the same line again\n" * 2000)
        await fs.link(text, folders[2], b"second name")
        await fs.set_xattr(text, b"user.colour", b"blue" * 50)
        await fs.create(ROOT, b"link", stat.S_IFLNK | 0o777, OWNER, target=b"a/b")
        pieces = await put(fs, b"pieces", b"")
        for at in range(30):
            await fs.write(pieces, at * 200, pick.randbytes(100))
    for sitting in range(4):
        async with rig.open() as fs:
            await put(fs, b"new%d" % sitting, pick.randbytes(9000), folders[sitting])
            await fs.write(pieces, sitting * 1500, pick.randbytes(150))
            await fs.sync()
            await fs.rename(folders[3], b"file%d" % (3, 4, 5, 9)[sitting], ROOT, b"file0")
            await fs.change(text, Change(mode=0o600 + sitting))
            if sitting in (0, 2):
                await fs.volume.maintenance.create_snapshot(f"s{sitting}")
                trees[f"s{sitting}"] = await files_of(fs)
    async with rig.open(write=False) as fs:
        trees[None] = await files_of(fs)
        assert fs.volume.files.root.level >= 2 and fs.volume.catalog().root.level >= 1
        return Deep(rig, fs.volume.store.secret, trees)
