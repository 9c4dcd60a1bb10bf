import errno
import random
import stat

import pytest
import trio

from keylessfs.fs import acl
from keylessfs.fs.attributes import Change
from keylessfs.fs.directories import EXCHANGE
from keylessfs.fs.records import ROOT, SIZE_MAX
from tests.fs.checks import problems, records
from tests.memory import OWNER, get, put

FILE, DIRECTORY = stat.S_IFREG | 0o644, stat.S_IFDIR | 0o755


@pytest.mark.parametrize("cache", [1 << 24, 1], ids=["roomy", "no cache"])
async def test_tasks_that_write_at_once_each_read_what_a_bytearray_holds(rig, cache):
    models = {b"%d" % number: bytearray() for number in range(4)}

    async def work(fs, name, model):
        chance, number = random.Random(name), await put(fs, name, b"")
        file = await fs.open(number)
        for _ in range(120):
            at, size = chance.randrange(300_000), chance.choice([1, 700, 9000, 140_000])
            model += bytes(max(0, at - len(model)))
            if chance.random() < 0.1:
                await fs.change(number, Change(size=at))
                del model[at:]
            else:
                data = chance.choice([chance.randbytes(size), chance.randbytes(1) * size])
                await fs.write(number, at, data)
                model[at : at + size] = data
            at = chance.randrange(300_000)
            assert bytes(await fs.read(file, at, 50_000)) == model[at : at + 50_000]
            await (fs.sync() if chance.random() < 0.1 else trio.lowlevel.checkpoint())

    async with rig.open(cache_size=cache) as fs, trio.open_nursery() as nursery:
        for name, model in models.items():
            nursery.start_soon(work, fs, name, model)
    async with rig.open(cache_size=cache) as fs:
        assert {name: await get(fs, name) for name in models} == models
        assert await problems(fs) == []


async def test_a_large_directory_is_renamed_and_emptied_without_a_cache(rig):
    names = [b"%0200d" % number for number in range(200)]
    async with rig.open(cache_size=1) as fs:
        other, _ = await fs.create(ROOT, b"other", DIRECTORY, OWNER)
        for name in names:
            number = await put(fs, name, name)
            await fs.set_xattr(number, b"user.name", name)
        for name in names[::2]:
            await fs.rename(ROOT, name, other, name)
        for name in names[1::2]:
            await fs.rename(ROOT, name, ROOT, name + b"~")
    async with rig.open(cache_size=1) as fs:
        assert [name async for name, _ in fs.entries(other)] == names[::2]
        assert await problems(fs) == []
        async for name, _ in fs.entries(other):
            await fs.unlink(other, name)
        await fs.rmdir(ROOT, b"other")
        async for name, number in fs.entries(ROOT):
            assert await fs.get_xattr(number, b"user.name") + b"~" == name
            await fs.unlink(ROOT, name)
    async with rig.open() as fs:
        assert await records(fs) == 1


async def test_free_space_is_known_without_reading_the_tree(rig, monkeypatch):
    async with rig.open() as fs:
        for number in range(300):
            await put(fs, b"%d" % number, b"0123456789")
    async with rig.open(write=False, cache_size=1) as fs:
        for disk in rig.disks:
            monkeypatch.setattr(disk, "get", None)
            monkeypatch.setattr(disk, "list", None)
        assert await fs.volume.free_space() > 0
        assert (fs.volume.usage.inodes, fs.volume.usage.bytes) == (301, 3000)
        monkeypatch.undo()


async def test_what_the_kernel_would_catch_is_refused_without_one_too(rig):
    async with rig.open() as fs:
        outer, _ = await fs.create(ROOT, b"outer", DIRECTORY, OWNER)
        inner, _ = await fs.create(outer, b"inner", DIRECTORY, OWNER)
        file = await put(fs, b"file", b"data")
        cases = [
            (errno.EEXIST, fs.create, ROOT, b"file", FILE, OWNER),
            (errno.EINVAL, fs.create, ROOT, b"a/b", FILE, OWNER),
            (errno.ENOTDIR, fs.create, file, b"a", FILE, OWNER),
            (errno.EPERM, fs.link, outer, ROOT, b"a"),
            (errno.EISDIR, fs.unlink, ROOT, b"outer"),
            (errno.ENOTDIR, fs.rmdir, ROOT, b"file"),
            (errno.EINVAL, fs.rename, ROOT, b"outer", inner, b"a"),
            (errno.ENOTEMPTY, fs.rename, outer, b"inner", ROOT, b"outer"),
            (errno.EINVAL, fs.rename, outer, b"inner", ROOT, b"outer", EXCHANGE),
            (errno.ENOENT, fs.rename, ROOT, b"file", ROOT, b"a", EXCHANGE),
            (errno.EISDIR, fs.rename, ROOT, b"file", outer, b"inner"),
            (errno.EISDIR, fs.write, outer, 0, b"a"),
            (errno.EFBIG, fs.write, file, SIZE_MAX, b"a"),
            (errno.EINVAL, fs.change, file, Change(size=-1)),
            (errno.EINVAL, fs.set_xattr, file, acl.ACCESS, b"nonsense"),
        ]
        version = fs.volume.files.version
        for code, call, *arguments in cases:
            with pytest.raises(OSError) as caught:
                await call(*arguments)
            assert (caught.value.errno, fs.volume.files.version) == (code, version), arguments
