"""Files in more pieces than one step deals with."""

import random

import pytest
import trio

from keylessfs.fs import attributes
from keylessfs.fs.attributes import Change
from keylessfs.fs.extents import BATCH
from keylessfs.fs.records import EXTENT, ROOT, span
from keylessfs.store.errors import Unreadable
from tests.fs.checks import after_a_crash, problems, records
from tests.memory import get, put

PIECES = 2 * BATCH + 100
CONTENT = b"".join(number.to_bytes(3) + b"x\0\0" for number in range(PIECES))[:-2]
caches = pytest.mark.parametrize("cache", [1 << 24, 1], ids=["roomy", "no cache"])


@pytest.fixture
async def number(rig):
    """Of a stored file `f`, whose pieces have holes between them."""
    async with rig.open() as fs:
        number = await put(fs, b"f", b"")
        for offset in range(0, len(CONTENT), 6):
            await fs.write(number, offset, CONTENT[offset : offset + 4])
        assert await records(fs) > PIECES
    return number


@caches
async def test_one_write_replaces_them_all(rig, number, cache):
    new = random.Random(1).randbytes(len(CONTENT) - 4)
    async with rig.open(cache_size=cache) as fs:
        assert await get(fs, b"f") == CONTENT
        assert await fs.write(number, 2, new) == len(new)
        assert await get(fs, b"f") == CONTENT[:2] + new + CONTENT[-2:]
        assert (await fs.stat(number)).allocated == fs.volume.usage.bytes == len(CONTENT)
        assert await problems(fs) == []


@caches
@pytest.mark.parametrize("kept", [0, PIECES - BATCH])
async def test_truncating_frees_them_before_it_returns(rig, number, cache, kept):
    size = 6 * kept + 1
    async with rig.open(cache_size=cache) as fs:
        assert (await fs.change(number, Change(size=size))).allocated == 4 * kept + 1
        await fs.change(number, Change(size=len(CONTENT)))
        assert await get(fs, b"f") == CONTENT[:size].ljust(len(CONTENT), b"\0")
        assert await problems(fs) == []


async def _crash_while_truncating(rig, number):
    async with rig.open() as fs:
        await fs.run(attributes.apply, fs.inodes, fs.extents, number, Change(size=9))
        fs.inodes.doomed.clear()
        await fs.sync()
        crashed = after_a_crash(rig)
    async with crashed.open(write=False) as fs:
        assert (await fs.stat(number)).trimming
        assert await get(fs, b"f") == CONTENT[:9]
        assert await problems(fs) == []
    return crashed


async def test_a_truncation_cut_short_by_a_crash_is_finished_unasked(rig, number, autojump_clock):
    async with (await _crash_while_truncating(rig, number)).open(steal=True) as fs:
        await trio.sleep(1)
        assert fs.volume.usage.bytes == 7
        assert await problems(fs) == []


@caches
async def test_a_file_never_grows_back_over_what_a_crash_left(rig, number, cache):
    crashed = await _crash_while_truncating(rig, number)
    async with crashed.open(steal=True, cache_size=cache) as fs:
        await fs.write(number, len(CONTENT), b"!")
        assert await get(fs, b"f") == CONTENT[:9].ljust(len(CONTENT), b"\0") + b"!"
        assert await problems(fs) == []


@caches
async def test_a_deletion_cut_short_by_a_crash_leaves_nothing_in_the_end(
    rig, number, cache, autojump_clock
):
    async with rig.open() as fs:
        await fs.set_xattr(number, b"user.a", bytes(5000))
        await fs.open(number)
        await fs.unlink(ROOT, b"f")
        await fs.run(attributes.apply, fs.inodes, fs.extents, number, Change(size=0))
        fs.inodes.doomed.clear()
        await fs.sync()
        crashed = after_a_crash(rig)
    async with crashed.open(write=False) as fs:
        assert 0 < fs.volume.usage.bytes < 4 * PIECES
    async with crashed.open(steal=True, cache_size=cache) as fs:
        await trio.sleep(1)
        usage = fs.volume.usage
        assert (await records(fs), usage.inodes, usage.bytes) == (1, 1, 0)


async def test_an_overwrite_cut_short_by_a_crash_is_new_up_to_a_point(rig, number):
    async with rig.open() as fs:
        done = await fs.run(fs.extents.write, number, 0, b"n" * len(CONTENT))
        await fs.sync()
        crashed = after_a_crash(rig)
    assert 0 < done < len(CONTENT)
    async with crashed.open(steal=True) as fs:
        assert await get(fs, b"f") == b"n" * done + CONTENT[done:]
        assert await problems(fs) == []


async def test_a_deleted_file_that_is_damaged_does_not_keep_the_space_of_others(
    rig, number, monkeypatch, caplog, autojump_clock
):
    async with rig.open() as fs:
        page, (low, high) = fs.volume.files.page, span(number, EXTENT)

        def damaged(start, *rest):
            if low <= start < high:
                raise Unreadable("too few shares")
            return page(start, *rest)

        monkeypatch.setattr(fs.volume.files, "page", damaged)
        await fs.unlink(ROOT, b"f")
        await trio.sleep(100)
        await put(fs, b"later", b"data")
        await fs.unlink(ROOT, b"later")
        await trio.sleep(1)
        assert fs.volume.usage.bytes == 4 * PIECES
        assert 0 < caplog.text.count("not free yet") < 10
        monkeypatch.undo()
        await trio.sleep(600)
        assert await records(fs) == 1
