import random
import stat
from contextlib import suppress

import pytest

from keylessfs.fs.attributes import Change
from keylessfs.fs.directories import EXCHANGE
from keylessfs.fs.records import ROOT
from keylessfs.store.records import encode
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.snapshots import diff
from keylessfs.volume.errors import NoSnapshot
from tests.memory import OWNER, Rig, get, put


async def compared(fs, old, new=None):
    found = []
    await diff.diff(fs.volume, old, new, found.append)
    return found


async def folder(fs, name, parent=ROOT):
    return (await fs.create(parent, name, stat.S_IFDIR | 0o755, OWNER))[0]


async def test_each_kind_of_change_is_told_once_by_its_path(autojump_clock):
    async with (await Rig().create()).open() as fs:
        top = await folder(fs, b"top")
        names = b"edited", b"chmod", b"gone", b"same", b"saved", b"linked"
        files = {name: await put(fs, name, b"content", top) for name in names}
        await fs.link(files[b"linked"], ROOT, b"twin")
        await put(fs, b"inside", b"content", await folder(fs, b"old"))
        await snapshots.create(fs.volume, "before")
        assert await compared(fs, "before") == []
        await fs.write(files[b"edited"], 0, b"C")
        await fs.write(files[b"linked"], 0, b"C")
        await fs.change(files[b"chmod"], Change(mode=0o600))
        await fs.unlink(top, b"gone")
        await put(fs, b"draft", b"other", top)
        await fs.rename(top, b"draft", top, b"saved")
        await fs.rename(ROOT, b"old", top, b"new")
        await put(fs, b"file", b"", await folder(fs, b"made"))
        expected = [
            (b"/made/", "added", b""),
            (b"/made/file", "added", b""),
            (b"/top/chmod", "attributes", b""),
            (b"/top/edited", "modified", b""),
            (b"/top/gone", "removed", b""),
            (b"/top/linked", "modified", b""),
            (b"/top/new/", "renamed", b"/old/"),
            (b"/top/saved", "modified", b""),
            (b"/twin", "modified", b""),
        ]
        assert await compared(fs, "before") == expected
        await snapshots.create(fs.volume, "after")
        await fs.unlink(ROOT, b"twin")
        assert await compared(fs, "before", "after") == expected
        assert (b"/top/gone", "added", b"") in await compared(fs, "after", "before")
        with pytest.raises(NoSnapshot):
            await compared(fs, "before", "never")


async def test_files_of_a_release_that_noted_no_names_are_found(autojump_clock):
    async with (await Rig().create()).open() as fs:
        top = await folder(fs, b"top")
        number = await put(fs, b"file", b"content", top)
        for each in top, number:
            inode = await fs.stat(each)
            inode.entry, inode.parent = 0, ROOT * (each == top)
            fs.volume.files.put(each.to_bytes(8) + b"a", encode(inode))
        await snapshots.create(fs.volume, "before")
        await fs.write(number, 0, b"C")
        assert await compared(fs, "before") == [(b"/top/file", "modified", b"")]


async def walked(fs, parent=ROOT, prefix=b"/"):
    found = {}
    async for name, number in fs.entries(parent):
        inode, path = await fs.stat(number), prefix + name
        if stat.S_ISDIR(inode.mode):
            found |= {path + b"/": (number, inode.mode)} | await walked(fs, number, path + b"/")
        else:
            found[path] = number, (inode.mode, await get(fs, path))
    return found


async def stir(fs, pick, steps):
    for _ in range(steps):
        now = await walked(fs)
        folders = [ROOT, *(number for path, (number, _) in now.items() if path.endswith(b"/"))]
        files = [number for path, (number, _) in now.items() if not path.endswith(b"/")]
        here, there = ((pick.choice(folders), pick.choice([b"a", b"b", b"c"])) for _ in range(2))
        with suppress(OSError):  # a name is taken, or missing
            match pick.randrange(9):
                case 0 | 1:
                    await folder(fs, here[1], here[0])
                case 2:
                    await put(fs, here[1], pick.randbytes(9), here[0])
                case 3:
                    await pick.choice([fs.unlink, fs.rmdir])(*here)
                case 4 | 5:
                    await fs.rename(*here, *there, pick.choice([0, 0, EXCHANGE]))
                case 6 if files:
                    await fs.write(pick.choice(files), 0, pick.randbytes(9))
                case 7 if files:
                    await fs.link(pick.choice(files), *here)
                case 8 if files:
                    await fs.change(pick.choice(files), Change(mode=pick.randrange(0o777)))


@pytest.mark.parametrize("seed", range(4))
async def test_no_path_that_two_walks_disagree_on_is_left_out(autojump_clock, seed):
    pick = random.Random(seed)
    async with (await Rig().create()).open() as fs:
        for turn in map(str, range(8)):
            await snapshots.create(fs.volume, turn)
            old = await walked(fs)
            await stir(fs, pick, 20)
            new, told = await walked(fs), await compared(fs, turn)
            moves = [x for each in told if each.source for x in (each.path, each.source)]
            for path in old.keys() | new.keys():
                if old.get(path, (0, None))[1] != new.get(path, (0, None))[1]:
                    assert path in {x.path for x in told} or path.startswith(tuple(moves))
            for path, kind, source in told:
                assert path in (old if kind == "removed" else new)
                assert not source or old[source][0] == new[path][0]


async def test_the_cost_follows_the_change_and_not_the_tree(autojump_clock):
    rig = await Rig().create()
    async with rig.open() as fs:
        numbers = [await put(fs, b"%d" % number, b"x") for number in range(1500)]
        await snapshots.create(fs.volume, "before")
        await fs.write(numbers[700], 0, b"y")
    async with rig.open(write=False) as fs:
        nodes, loads = fs.volume.files.nodes, []
        read = nodes._read
        nodes._read = lambda pointer: loads.append(pointer) or read(pointer)
        assert await compared(fs, "before") == [(b"/700", "modified", b"")]
        few = len(loads)
        await walked(fs)
        assert 0 < few < len(loads) / 15


async def test_gc_beside_a_comparison_is_not_taken_for_damage(autojump_clock):
    rig = await Rig().create()
    async with rig.open() as fs:
        for number in range(100):
            await put(fs, b"%d" % number, random.randbytes(3000))
        await put(fs, b"dead", random.randbytes(60_000))
        await fs.unlink(ROOT, b"dead")
        await fs.reaper.drain()
        await snapshots.create(fs.volume, "before")
        await fs.unlink(ROOT, b"50")
        await fs.sync()
        async with rig.open(write=False) as reader:
            assert (await gc.collect(fs)).repacked
            assert await compared(reader, "before") == [(b"/50", "removed", b"")]
