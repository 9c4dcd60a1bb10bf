import random

from keylessfs.fs.dedup import segments
from keylessfs.fs.records import EXTENT, parse_sealed, span
from keylessfs.volume.tree.btree import END
from tests.memory import put

NOISE = random.Random(1).randbytes(600_000)
TEXT = b"".join(b"%d,row %d,%x\n" % (x, x % 97, x * x) for x in range(30_000))


async def copy(fs, name, data, step=1 << 20):
    number = await put(fs, name, b"")
    for at in range(0, len(data), step):
        await fs.write(number, at, data[at : at + step])
    await fs.dedup.finish(number)
    return number


async def extents(fs, number=None):
    """Of one file, or of all."""
    keys = span(number, EXTENT) if number else (span(1, EXTENT)[0], END)
    pages = [page async for page in fs.volume.files.items(*keys)]
    return [parse_sealed(value) for page in pages for key, value in page if key[8:9] == EXTENT]


async def cost(fs, name, data, step=1 << 20):
    """How many bytes of a new file lie where no other file's do."""
    known = {(x.pack, x.offset) for x in await extents(fs)}
    number = await copy(fs, name, data, step)
    return sum(x.length for x in await extents(fs, number) if (x.pack, x.offset) not in known)


async def hints(fs):
    stored = [await segments.read(fs.volume, x) for x in await segments.listed(fs.volume)]
    return [hint for data in stored for hint in segments.unpack(data)]


async def shares_of(rig, fs, number):
    """(disk, name) of the shares of the first pack of a file, or with 0 of the index."""
    await fs.volume._state.writer.checkpoint()
    found = await extents(fs, number) if number else (await segments.listed(fs.volume)).values()
    ref = (await fs.volume.pack(next(iter(found)).pack)).ref
    names = fs.volume.codec.names(ref.id)
    return [(disk, name) for disk in rig.disks for name in names if name in disk.objects]
