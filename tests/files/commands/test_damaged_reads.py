import errno
import math
import os
import random
from contextlib import aclosing, closing

import pytest

from keylessfs.files.copying import Copy
from keylessfs.files.local import LocalFolder
from keylessfs.files.stored import Opened, StoredFolder
from keylessfs.fs.attributes import Change
from keylessfs.fs.extents import BATCH
from keylessfs.fs.records import ENTRY, EXTENT, INODE, NUMBERED, ROOT, key
from keylessfs.progress import silent
from keylessfs.store.errors import Unreadable
from keylessfs.store.records import encode
from keylessfs.volume.tree.node import Node
from tests.memory import Rig, put

EMPTY = Change(size=0)


async def get_all(fs, target):
    complaints = []
    with closing(LocalFolder.at(os.fsencode(target))) as top:
        copy = Copy(top, lambda path, why: complaints.append((path, why)), silent)
        await copy.run(StoredFolder(Opened(fs)), b".", b".", b"/")
    return complaints


def lose_leaf(monkeypatch, key):
    """Make the node that holds a key unreadable. Gives a list for the keys that go with it."""
    parse, lost = Node.parse, []

    def failing(data):
        node = parse(data)
        if node.level == 0 and key in node.keys:
            lost[:] = node.keys
            raise Unreadable("lost")
        return node

    monkeypatch.setattr(Node, "parse", failing)
    return lost


async def test_names_that_the_listing_has_lost_are_found_in_the_index(tmp_path, monkeypatch):
    rig, names = await Rig().create(), [f"file {number}" for number in range(150)]
    async with rig.open() as fs:
        for name in names:
            await put(fs, name.encode(), name.encode())
    lost = lose_leaf(monkeypatch, NUMBERED.pack(ROOT, ENTRY, 70))
    async with rig.open(write=False) as fs:
        assert await get_all(fs, tmp_path) == []
    assert len(lost) > 1
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {x: x for x in names}


async def test_every_file_is_either_rescued_or_listed(tmp_path, monkeypatch):
    rig, names = await Rig().create(), {f"file {number}" for number in range(150)}
    async with rig.open() as fs:
        numbers = [await put(fs, name.encode(), name.encode()) for name in sorted(names)]
    lose_leaf(monkeypatch, key(numbers[70], INODE))
    async with rig.open(write=False) as fs:
        listed = {path.decode()[1:] for path, _ in await get_all(fs, tmp_path)}
    assert 0 < len(listed) < 20
    rescued = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert rescued == {name: name for name in names - listed}


async def test_a_file_is_rescued_past_lost_extents(tmp_path, monkeypatch):
    rig, noise, expected = await Rig().create(), random.Random(5).randbytes, bytearray()
    async with rig.open() as fs:
        number = await put(fs, b"file", b"")
        for _ in range(200):
            expected += bytes(10) + noise(10)
            await fs.write(number, len(expected) - 10, bytes(expected[-10:]))
    lost = lose_leaf(monkeypatch, NUMBERED.pack(number, EXTENT, 2000))
    async with rig.open(write=False) as fs:
        assert [path for path, _ in await get_all(fs, tmp_path)] == [b"/file"]
    ends = [int.from_bytes(stored[9:]) for stored in lost]
    for end in [*ends, ends[-1] + 20]:  # a search for the next one starts in the lost node too
        expected[end - 10 : end] = bytes(10)
    assert (tmp_path / "file.damaged").read_bytes() == expected


@pytest.mark.parametrize("name", [b"../escaped", b"..", b"a/b", b"", b"a\0b"])
async def test_a_forged_name_leads_nowhere(tmp_path, name):
    (target := tmp_path / "target").mkdir()
    async with (await Rig().create()).open() as fs:
        number = await put(fs, b"honest", b"data")
        fs.volume.files.put(NUMBERED.pack(ROOT, ENTRY, 99), encode((number, name)))
        [(_, why)] = await get_all(fs, target)
    assert "no name for a file" in why
    assert sorted(tmp_path.rglob("*")) == [target, target / "honest"]


@pytest.mark.parametrize("fate", ["deleted", "emptied"])
async def test_a_file_that_goes_while_it_is_read_does_not_end_in_zeros(fate):
    rig = await Rig().create()
    async with rig.open() as fs:
        number = await put(fs, b"file", b"")
        for at in range(BATCH + 9):
            await fs.write(number, 2 * at, b"x")
    async with (
        rig.open(write=False) as reader,
        aclosing(StoredFolder(Opened(reader)).pieces(b"file")) as pieces,
    ):
        for at in range(BATCH):
            assert await anext(pieces) == (2 * at, b"x")
        async with rig.open() as fs:
            await (fs.unlink(ROOT, b"file") if fate == "deleted" else fs.change(number, EMPTY))
        reader.volume._state.polled = -math.inf
        with pytest.raises(OSError) as caught:
            await anext(pieces)
    assert caught.value.errno == errno.ESTALE


async def read_across(change):
    """A file of two pieces, which another machine changes after the first."""
    rig = await Rig().create()
    async with rig.open() as fs:
        number = await put(fs, b"file", b"old")
        await fs.write(number, 5, b"old")
    async with (
        rig.open(write=False) as reader,
        aclosing(StoredFolder(Opened(reader)).pieces(b"file")) as pieces,
    ):
        first = await anext(pieces)
        async with rig.open() as fs:
            await change(fs, number)
        await reader.volume.follow_now()
        return [first] + [piece async for piece in pieces]


async def test_a_file_that_is_overwritten_while_it_is_read_is_no_mix_of_both():
    with pytest.raises(OSError, match="while it was being read") as caught:
        await read_across(lambda fs, number: fs.write(number, 0, b"new  new"))
    assert caught.value.errno == errno.ESTALE


async def test_a_log_that_grows_while_it_is_read_comes_as_it_was_with_one_warning(caplog):
    pieces = await read_across(lambda fs, number: fs.write(number, 8, b"more"))
    assert pieces == [(0, b"old"), (5, b"old"), (8, b"")]
    assert caplog.text.count("file has grown while it was being read") == 1


async def test_a_file_that_is_renamed_while_it_is_read_comes_whole(caplog):
    pieces = await read_across(lambda fs, _: fs.rename(ROOT, b"file", ROOT, b"file.1"))
    assert pieces == [(0, b"old"), (5, b"old"), (8, b"")]
    assert "being read" not in caplog.text
