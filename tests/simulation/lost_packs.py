"""A pack is lost outright, and its owner stores the same content again."""

import stat

from keylessfs.fs.filesystem import open_filesystem
from keylessfs.fs.records import ROOT
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.upkeep.gc import collection as gc
from tests.simulation.machines import Machine
from tests.simulation.model import Violation, read_all, require
from tests.simulation.workload import OWNER


def _opened(world, name, **changes):
    machine = Machine(world, name, "last")
    return open_filesystem(machine.ports(), machine.settings(**changes))


async def _store(fs, name, data):
    number, _ = await fs.create(ROOT, name, stat.S_IFREG | 0o600, OWNER)
    await fs.write(number, 0, data)
    await fs.dedup.finish(number)
    return number


async def store_again(world):
    """Last of all, since the model knows nothing of it."""
    data = world.random.randbytes(4 * world.settings.sizes.pack)
    async with _opened(world, "owner", write=True) as fs:
        number = await _store(fs, b"original", data)
        middle = len(data) // 2
        ((_, extent),), _ = await fs.run(fs.extents.within, number, middle, middle + 1)
        ref = (await fs.volume.pack(extent.pack)).ref
        names, threshold = fs.volume.codec.names(ref.id), fs.volume.codec.threshold
    await world.settle()
    spared = world.random.sample(world.members, world.random.randrange(threshold))
    for disk in world.members:
        if disk not in spared:
            disk.delete(names)
    world.did("pack lost")
    async with _opened(world, "owner", write=True) as fs:
        number = await _store(fs, b"again", data)
        if world.chance(0.5):
            await fs.unlink(ROOT, b"original")
            await gc.collect(fs)
    async with _opened(world, "reader") as fs:
        try:
            require(await read_all(fs, number) == data, "a file stored again has wrong bytes")
        except (Unreadable, Damaged) as error:
            raise Violation(f"new data points into a lost pack: {error}") from error
