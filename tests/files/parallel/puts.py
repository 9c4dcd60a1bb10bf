"""Put files from a machine in memory, as one that has met other writers does."""

import random
import stat
from contextlib import asynccontextmanager

from keylessfs.files import opening, paths
from keylessfs.files.copying import drafting
from keylessfs.files.folder import Entry
from keylessfs.turns.command import Contention
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.volume.volume import Wait
from tests.simulation.ledger import files_in

SIZE = 600_000
NOISE = random.Random(3).randbytes(SIZE)


@asynccontextmanager
async def opened(machine, *, contended=True, wait=None):
    contention = Contention()
    if contended:
        contention.note()
    async with (
        machine.store() as store,
        opening.writing(store, machine.settings, wait or Wait(), contention) as writable,
    ):
        yield writable


@asynccontextmanager
async def writing(machine, *, contended=True):
    async with opened(machine, contended=contended) as writable:
        yield writable.root


def file_of(size):
    return Entry(stat.S_IFREG | 0o644, 0, 0, 0, 0, size)


@asynccontextmanager
async def sending(root, path, size=SIZE):
    *way, name = path.split(b"/")
    async with paths.inside(root, way, create=True) as folder, drafting(folder, name) as draft:
        yield draft
        await draft.finish(name, file_of(size))


async def checked_files(rig):
    async with rig.open(write=False) as fs:
        assert (await fsck.check(fs.volume)).outcome == CLEAN
        return await files_in(fs)
