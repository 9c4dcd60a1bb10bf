"""Each way for a tree to contradict itself is made on purpose, and must be found."""

import stat
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from keylessfs.fs import records
from keylessfs.fs.records import ENTRY, EXTENT, INODE, NAME, NUMBERED, ROOT, key
from keylessfs.store.records import encode
from keylessfs.upkeep.fsck.report import CLEAN, DAMAGED, REPAIRED
from tests.memory import OWNER, put
from tests.salvaging import files_of
from tests.upkeep.rigging import check, run_fsck


async def grow(fs):
    outer, _ = await fs.create(ROOT, b"outer", stat.S_IFDIR | 0o755, OWNER)
    inner, _ = await fs.create(outer, b"inner", stat.S_IFDIR | 0o755, OWNER)
    file = await put(fs, b"file", bytes(range(200)), outer)
    await fs.link(file, ROOT, b"second name")
    await fs.set_xattr(file, b"user.colour", b"blue")
    tree = fs.volume.files

    def change(number, **fields):
        fs.inodes.save(number, replace(fs.inodes.get(number), **fields))

    def add_extent(stop, **fields):
        extent = records.parse_extent(tree.get(NUMBERED.pack(file, EXTENT, 200)))
        tree.put(NUMBERED.pack(file, EXTENT, stop), encode(replace(extent, **fields)))

    return SimpleNamespace(
        put=tree.put, outer=outer, inner=inner, file=file, change=change, add_extent=add_extent
    )


FAULTS = {
    "link count that is off by +1": lambda x: x.change(x.file, links=3),
    "link count that is off by -1": lambda x: x.change(x.file, links=1),
    "an orphan that nothing will remove": lambda x: x.change(x.file, links=0),
    "miscounts its subdirectories": lambda x: x.change(x.outer, links=2),
    "miscounts its entries": lambda x: x.change(x.outer, size=1),
    "miscounts its extended attributes": lambda x: x.change(x.file, xattrs=0),
    "miscounts its data": lambda x: x.change(x.file, allocated=7),
    "has data beyond its size": lambda x: x.change(x.file, size=199),
    "has the wrong parent": lambda x: x.change(x.inner, parent=ROOT),
    "can't be reached from the root": lambda x: x.change(x.outer, parent=x.inner),
    "has extents that overlap": lambda x: x.add_extent(100, length=50),
    "which does not exist": lambda x: x.put(key(x.inner, INODE), None),
    "has left records behind": lambda x: x.put(key(x.file, INODE), None),
    "has entries that disagree": lambda x: x.put(key(x.outer, NAME) + b"file", None),
    "a record of an unknown kind": lambda x: x.put(key(x.file, b"q"), b"?"),
    "is damaged": lambda x: x.put(key(x.file, INODE), b"\xc1"),
    "malformed": lambda x: x.put(NUMBERED.pack(x.outer, ENTRY, 99), b"\xc1"),
    "inode 2 is damaged": lambda x: x.put(key(x.outer, INODE), b"\xc1"),
    "inode 1 is gone": lambda x: x.put(key(ROOT, INODE), None),
}


async def test_a_tree_as_the_filesystem_leaves_it_is_clean(rig):
    async with rig.open() as fs:
        await grow(fs)
        await fs.open(await put(fs, b"open but deleted", b"data"))
        await fs.unlink(ROOT, b"open but deleted")
        await fs.sync()
        assert (await check(rig)).outcome == CLEAN


@pytest.mark.parametrize("words", FAULTS)
async def test_a_contradiction_is_found(rig, words):
    async with rig.open() as fs:
        FAULTS[words](await grow(fs))
    report = await check(rig)
    assert report.outcome == DAMAGED and words in "\n".join(report.problems)


async def test_a_file_that_points_at_no_pack_is_lost_under_each_of_its_names(rig):
    async with rig.open() as fs:
        (await grow(fs)).add_extent(200, pack=999)
    assert sorted((await check(rig)).lost) == ["/outer/file", "/second name"]


# Each of these costs a name, a record or bytes.
COSTLY = ("overlap", "not exist", "records behind", "unknown kind", "is damaged", "is gone")


@pytest.mark.parametrize("words", FAULTS)
async def test_a_contradiction_is_mended_by_repair_unless_that_gives_something_up(rig, words):
    async with rig.open() as fs:
        FAULTS[words](await grow(fs))
    report, warnings = await run_fsck(rig)
    costly = any(each in words for each in COSTLY)
    assert (report.outcome, report.given_up, warnings) == (DAMAGED if costly else REPAIRED, [], [])
    report, _ = await run_fsck(rig, salvage=True)
    assert bool(report.given_up) == costly and (await check(rig)).outcome == CLEAN
    async with rig.open() as fs:
        files = await files_of(fs)
    if costly:
        assert list(files.values()) == [bytes(range(200))] * 2 or "overlap" in words
    else:
        assert files == dict.fromkeys([b"/outer/file", b"/second name"], bytes(range(200)))


async def test_repair_puts_what_has_no_name_or_lies_in_a_loop_into_lost_and_found(rig):
    async with rig.open() as fs:
        x = await grow(fs)
        alone = await put(fs, b"alone", b"kept")
        for name in (b"alone", b"outer"):
            _, cookie = records.parse_name(fs.volume.files.get(key(ROOT, NAME) + name))
            x.put(key(ROOT, NAME) + name, None)
            x.put(NUMBERED.pack(ROOT, ENTRY, cookie), None)
        x.put(key(x.inner, NAME) + b"loop", encode((x.outer, 3)))
    report, _ = await run_fsck(rig)
    assert report.outcome == REPAIRED and (await check(rig)).outcome == CLEAN
    async with rig.open() as fs:
        assert await files_of(fs) == {
            b"/second name": bytes(range(200)),
            b"/lost+found/%d" % alone: b"kept",
            b"/lost+found/%d/file" % x.outer: bytes(range(200)),
        }
        assert (fs.volume.usage.inodes, fs.volume.usage.bytes) == (6, 204)
