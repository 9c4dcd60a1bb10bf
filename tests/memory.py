"""A volume on in-memory backends, with sizes so small that a few files reach every case."""

import dataclasses
import stat

from keylessfs import schemes
from keylessfs.backends.memory import MemoryBackend
from keylessfs.backends.wrappers.faults import Faulty
from keylessfs.fs.filesystem import create_filesystem, open_filesystem
from keylessfs.fs.records import ROOT, Caller
from keylessfs.store.host import Host
from keylessfs.volume.settings import Settings, Sizes

OWNER = Caller(1000, 1000)
SMALL = Sizes(
    pack=128 << 10,
    block=64 << 10,
    node=512,
    inline=16 << 10,
    chain=8,
    journal=64 << 10,
    changes=64 << 10,
    garbage=256 << 10,
    packs_a_pass=16,
    scratch=16 << 10,
    chunk=32 << 10,
    segment=16,
)


class Rig:
    def __init__(self, count=5, capacity=None, sizes=SMALL):
        self.disks = [MemoryBackend(f"b{number}", capacity) for number in range(count)]
        self.backends = [Faulty(disk) for disk in self.disks]
        self.settings = Settings(host=Host(threads=None), sizes=sizes)

    async def create(self, scheme="compact", threshold=None, key=None, **options):
        made = schemes.create(scheme, len(self.disks), threshold, options, key)
        volume_id = await create_filesystem(self.backends, made, OWNER, self.settings)
        self.settings = dataclasses.replace(self.settings, volume_id=volume_id)
        return self

    def open(self, backends=None, opener=open_filesystem, **changes):
        settings = dataclasses.replace(self.settings, **{"write": True, **changes})
        return opener(backends or self.backends, settings)

    def stored(self):
        return sum(len(data) for disk in self.disks for data in disk.objects.values())


async def put(fs, name, data, parent=ROOT):
    number, _ = await fs.create(parent, name, stat.S_IFREG | 0o644, OWNER)
    assert await fs.write(number, 0, data) == len(data)
    await fs.dedup.finish(number)
    return number


async def get(fs, path):
    number, inode = await fs.resolve(path)
    file = await fs.open(number)
    try:
        return bytes(await fs.read(file, 0, inode.size + 1))
    finally:
        fs.close(file)
