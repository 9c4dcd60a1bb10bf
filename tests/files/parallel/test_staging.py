"""An upload with no turn shares what the volume holds, and never points at what has gone."""

import dataclasses
import random

import pytest
import trio

from keylessfs.files.copying import drafting
from keylessfs.files.parallel import batch
from keylessfs.fs.records import ROOT
from keylessfs.store.records import DATA
from keylessfs.upkeep.gc import collection as gc
from keylessfs.volume.errors import Revoked
from tests import memory
from tests.files.parallel.puts import NOISE, SIZE, checked_files, file_of, opened, sending, writing
from tests.turns.machines import Machine


async def send(root, path, data=NOISE, step=50_000):
    async with sending(root, path, len(data)) as draft:
        for start in range(0, len(data), step):
            await draft.write(start, data[start : start + step])


@pytest.mark.parametrize("first_contended", [False, True])
@pytest.mark.parametrize("name", [b"file", b"renamed/file"])
async def test_a_second_put_sends_next_to_nothing(
    autojump_clock, rig, laptop, desktop, name, first_contended
):
    async with writing(laptop, contended=first_contended) as root:
        await send(root, b"file")
    before = rig.stored()
    async with writing(desktop) as root:
        await send(root, name, step=7_001)
    assert rig.stored() - before < before / 10
    assert await checked_files(rig) == {b"file": NOISE, name: NOISE}


@pytest.mark.parametrize("most", [100_000, 10 * SIZE])
async def test_equal_files_of_one_put_are_sent_once(autojump_clock, rig, laptop, monkeypatch, most):
    monkeypatch.setattr(batch, "_MOST_BYTES", most)
    async with writing(laptop) as root:
        for name in b"one", b"two", b"three":
            await send(root, name)
    async with rig.open() as fs:
        await gc.collect(fs, waste=1)
    assert rig.stored() < 1.5 * 1.5 * SIZE
    assert set((await checked_files(rig)).values()) == {NOISE}


async def test_a_chunk_whose_last_file_is_deleted_meanwhile_is_stored_anew(
    autojump_clock, rig, laptop
):
    async with rig.open() as fs:
        await memory.put(fs, b"old", NOISE)
        dead = fs.volume.appender.pack
    async with writing(laptop) as root:
        await send(root, b"new")
        async with rig.open() as fs:
            await fs.unlink(ROOT, b"old")
    async with rig.open() as fs:
        number, _ = await fs.resolve(b"new")
        extents, _ = await fs.run(fs.extents.within, number, 0, SIZE)
        assert min(extent.pack for _, extent in extents) > dead
        await gc.collect(fs, purge=True)
    assert await checked_files(rig) == {b"new": NOISE}


async def test_a_chunk_that_gc_has_moved_meanwhile_is_still_shared(autojump_clock, rig, laptop):
    async with rig.open() as fs:
        for count in range(6):
            await memory.put(fs, b"%d" % count, NOISE[count * 20_000 :][:20_000])
    async with writing(laptop) as root:
        await send(root, b"copy", NOISE[:20_000])
        async with rig.open() as fs:
            for count in range(1, 6):
                await fs.unlink(ROOT, b"%d" % count)
            assert (await gc.collect(fs, purge=True)).merged
    assert await checked_files(rig) == {b"0": NOISE[:20_000], b"copy": NOISE[:20_000]}


async def test_a_chunk_that_gc_has_taken_meanwhile_fails_the_put_once(autojump_clock, rig, laptop):
    async with rig.open() as fs:
        await memory.put(fs, b"old", NOISE)
    with pytest.raises(Revoked, match="Run this again"):
        async with writing(laptop) as root:
            await send(root, b"new")
            async with rig.open() as fs:
                await fs.unlink(ROOT, b"old")
                await gc.collect(fs)
    assert b"new" not in await checked_files(rig)
    async with writing(laptop) as root:
        await send(root, b"new")
    assert await checked_files(rig) == {b"new": NOISE}


async def store_a_pack(rig):
    """Of `NOISE`. Gives the names of its shares."""
    async with rig.open() as fs:
        await memory.put(fs, b"old", NOISE)
        await fs.sync()
        return fs.volume.codec.names((await fs.volume.pack(1)).ref.id)


async def test_nothing_is_shared_from_a_lost_pack(autojump_clock, rig, laptop):
    names = await store_a_pack(rig)
    for disk in rig.disks:
        await disk.delete(names)
    async with writing(laptop) as root:
        await send(root, b"new")
    async with rig.open(write=False) as fs:
        assert await memory.get(fs, b"new") == NOISE


async def test_a_put_fails_if_the_pack_that_it_was_to_share_is_lost_before_its_turn(
    autojump_clock, rig, laptop
):
    names = await store_a_pack(rig)
    with pytest.raises(Revoked, match="Run this again"):
        async with writing(laptop) as root:
            await send(root, b"new")
            for disk in rig.disks:
                await disk.delete(names)
    async with writing(laptop) as root:
        await send(root, b"new")
    async with rig.open(write=False) as fs:
        assert await memory.get(fs, b"new") == NOISE


async def test_holes_and_text_arrive_as_they_were(autojump_clock, rig, laptop):
    text = b"lorem ipsum " * 30_000
    async with writing(laptop) as root, sending(root, b"file", 900_000) as draft:
        await draft.write(10, text)
        await draft.write(500_000, NOISE[:1000])
    expected = (bytes(10) + text).ljust(500_000, b"\0") + NOISE[:1000]
    assert await checked_files(rig) == {b"file": expected.ljust(900_000, b"\0")}


async def test_a_backend_that_was_emptied_during_an_upload_is_given_it(autojump_clock, rig, laptop):
    async with writing(laptop) as root:
        before = set(rig.disks[0].objects)
        await send(root, b"file")
        await trio.sleep(1)
        await rig.disks[0].delete([x for x in rig.disks[0].objects.keys() - before if DATA in x])
    assert await checked_files(rig) == {b"file": NOISE}


LARGE = random.Random(4).randbytes(3 << 20)


async def send_resumably(writable, data, *, until=None):
    async with drafting(writable.root, b"big", resume=writable.is_present) as draft:
        for start in range(0, len(data), 1 << 19):
            await draft.write(start, data[start : start + (1 << 19)])
            if until:
                await until(start + (1 << 19))
        await draft.finish(b"big", file_of(len(data)))


async def test_a_killed_parallel_put_goes_on_from_its_last_turn(autojump_clock, rig):
    rig.settings = dataclasses.replace(rig.settings, deduplication=False)

    async def crawl(sent):
        await trio.sleep(50)
        if sent == len(LARGE):
            killed.cancel()
            await trio.sleep(1)

    with trio.CancelScope() as killed:
        async with opened(Machine(rig, "laptop")) as writable:
            await send_resumably(writable, LARGE, until=crawl)
    before = rig.stored()
    async with opened(Machine(rig, "laptop")) as writable:
        await send_resumably(writable, LARGE)
    assert rig.stored() - before < 1.5 * len(LARGE) / 2
    assert await checked_files(rig) == {b"big": LARGE}


async def test_two_puts_that_resume_one_draft_never_mix_their_files(autojump_clock, rig):
    theirs = LARGE[: 1 << 20] + LARGE[::-1][: 2 << 20]

    async def give_up(sent):
        if sent == 3 << 19:
            raise InterruptedError

    async def be_overtaken(sent):
        if sent == 3 << 19:
            with pytest.raises(InterruptedError):
                async with opened(Machine(rig, "desktop")) as other:
                    await send_resumably(other, theirs, until=give_up)
            await trio.sleep(100)

    async with opened(Machine(rig, "laptop"), contended=False) as writable:
        with pytest.raises(OSError, match="another writer replaced it"):
            await send_resumably(writable, LARGE, until=be_overtaken)
    assert b"big" not in await checked_files(rig)
