"""A reader gets a file's bytes or an error, and never an early end."""

import errno
import math

import pytest

from keylessfs.fs import extents
from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.records import ROOT
from keylessfs.volume.opening import open_volume
from tests.memory import Rig, get, put


async def catch_up(writer, reader):
    await writer.sync()
    reader.volume._state.polled = -math.inf
    await reader.volume.follow()


async def require_stale(reader, file):
    for attempt in (lambda: reader.read(file, 0, 1), lambda: reader.stat(file.number)):
        with pytest.raises(OSError, match="Stale") as caught:
            await attempt()
        assert caught.value.errno == errno.ESTALE


async def test_a_file_that_is_half_deleted_is_stale_and_not_empty(monkeypatch):
    monkeypatch.setattr(extents, "BATCH", 4)
    rig = await Rig().create()
    async with rig.open(opener=open_volume) as volume, rig.open(write=False) as reader:
        writer = Filesystem(volume)  # with no reaper running, so that its steps are the test's
        number = await put(writer, b"file", b"x")
        for at in range(1, 10):
            await writer.write(number, at * 4096, b"x")
        await catch_up(writer, reader)
        file = await reader.open(number)
        await writer.unlink(ROOT, b"file")
        await catch_up(writer, reader)
        assert await reader.read(file, 4096, 1) == b"x"
        done = False
        while not done:
            done = await writer.run(writer.reaper._step, number)
            await catch_up(writer, reader)
            await require_stale(reader, file)


async def test_an_open_file_never_takes_the_size_of_another_with_its_number():
    rig = await Rig().create()
    backup = [dict(disk.objects) for disk in rig.disks]
    async with rig.open() as writer:
        number = await put(writer, b"long", b"x" * 5000)
    async with rig.open(write=False, accept_rollback=True) as reader:
        file = await reader.open(number)
        for disk, objects in zip(rig.disks, backup, strict=True):
            leases = {k: v for k, v in disk.objects.items() if k.startswith("leases/")}
            disk.objects.clear()
            disk.objects.update(objects | leases)
        async with rig.open() as writer:
            assert await put(writer, b"short", b"y") == number
            await catch_up(writer, reader)
        await require_stale(reader, file)
        assert await get(reader, b"short") == b"y"
