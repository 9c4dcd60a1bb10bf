"""A mount that has lost its turn lets go of nothing that it had accepted."""

import dataclasses
import random

import pytest
import trio

from keylessfs import schemes
from keylessfs.backends import BackendError
from keylessfs.fs.records import ROOT
from keylessfs.progress import silent
from keylessfs.store.codec import UserKeys
from keylessfs.store.records import COMMITS
from keylessfs.turns import companions, rescue
from keylessfs.upkeep.fsck import fork_rescue
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.inbox.unpacking import remove_tree
from keylessfs.upkeep.membership import reshape
from tests import memory
from tests.memory import Rig
from tests.simulation.ledger import files_in
from tests.turns.machines import claim, get, put, write
from tests.upkeep.rigging import fill


async def rescued(rig):
    async with rig.open(write=False) as fs:
        files = await files_in(fs)
    return {x.rpartition(b"/")[2]: y for x, y in files.items() if x.startswith(b"lost+found/")}


@pytest.mark.parametrize("unsaved", [False, True])
async def test_stored_changes_that_the_next_writer_did_not_see_stay_a_fork(
    autojump_clock, rig, laptop, desktop, unsaved
):
    async with laptop.mounted() as one:
        before = [set(disk.objects) for disk in rig.disks]
        with await one.changing() as fs:
            await memory.put(fs, b"stored", b"acknowledged")
            await trio.sleep(0.1)
            await one.fsync(one.losses)
            laptop.cut_off()
            if unsaved:
                await trio.sleep(1)
                await memory.put(fs, b"unsaved", b"accepted")
            late = []
            for disk, old in zip(rig.disks, before, strict=True):
                late.append({x: disk.objects[x] for x in disk.objects.keys() - old if COMMITS in x})
                await disk.delete(list(late[-1]))
            async with Rig.open(desktop, steal=True) as theirs:
                await memory.put(theirs, b"theirs", b"meanwhile")
            for disk, shares in zip(rig.disks, late, strict=True):
                for name, share in shares.items():
                    await disk.put(name, share)
            laptop.reconnect()
            await trio.sleep(20)
        await trio.sleep(60)
    async with rig.open() as fs:
        await gc.collect(fs)
        await fork_rescue.rescue(fs, silent)
    files = await rescued(rig)
    assert files.get(b"stored") == b"acknowledged"
    assert files.get(b"unsaved") == (b"accepted" if unsaved else None)


@pytest.mark.parametrize("size", [100, 90_000])
async def test_changes_are_copied_whole_though_the_volume_was_reshaped_meanwhile(
    autojump_clock, rig, laptop, desktop, size
):
    old, new = random.Random(1).randbytes(50_000), random.Random(2).randbytes(size)
    async with rig.open() as fs:
        number = await memory.put(fs, b"old", old)
    async with laptop.mounted() as one:
        with await one.changing() as fs:
            await memory.put(fs, b"new", new)
            await fs.write(number, 0, b"changed")
            laptop.cut_off()
        async with Rig.open(desktop, turns=True) as theirs:
            await reshape.reshape(theirs.volume, schemes.create("perfect", 3), UserKeys())
        laptop.reconnect()
        await trio.sleep(400)
    assert await rescued(rig) == {b"new": new, b"old": b"changed" + old[7:]}


@pytest.mark.parametrize(("files", "size"), [(1, 300_000), (200, 0)])
async def test_changes_are_copied_whole_once_a_backend_that_holds_them_is_back(
    autojump_clock, rig, laptop, desktop, files, size
):
    laptop.settings = dataclasses.replace(laptop.settings, cache_size=0)
    written = {b"%d" % x: random.Random(x).randbytes(size) for x in range(files)}
    async with laptop.mounted() as one:
        with await one.changing() as fs:
            laptop.backends[2].down = True
            for name, data in written.items():
                await memory.put(fs, name, data)
            # So the commit is all that does not arrive.
            for backend in laptop.backends:
                backend.put = refusing_commits(backend.put)
            await trio.sleep(4)
            laptop.cut_off()
        async with Rig.open(desktop, turns=True) as theirs:
            await memory.put(theirs, b"theirs", b"meanwhile")
        for backend in laptop.backends:
            del backend.put
            backend.down = backend is laptop.backends[0]
        await trio.sleep(100)
        assert one.unsaved_since is not None
        await put(one, b"later", b"it carries on")
        laptop.reconnect()
        await trio.sleep(400)
    found = await rescued(rig)
    assert {name: found.get(name) for name in written} == written


def refusing_commits(put):
    async def refuse(name, data):
        if COMMITS in name:
            raise BackendError("is down")
        await put(name, data)

    return refuse


async def write_and_fall_silent(laptop, mount, number):
    with await mount.changing() as fs:
        await fs.write(number, 0, b"accepted")
        laptop.cut_off()


async def wake_without_the_first(laptop, mount):
    """Reconnect all backends but the first, and wait for the rescue of the lost turn."""
    for backend in laptop.backends[1:]:
        backend.put = refusing_commits(backend.put)  # or a late one would keep the old packs
        backend.down = False
    while not mount.losses:
        await trio.sleep(0.01)
    for backend in laptop.backends[1:]:
        del backend.put
    await trio.sleep(100)


async def test_a_mount_carries_on_though_the_top_directory_of_its_lost_turn_has_gone(
    autojump_clock, rig, laptop, desktop
):
    async with rig.open() as fs:
        for name in range(200):
            number = await memory.put(fs, b"%d" % name, b"")
    laptop.settings = dataclasses.replace(laptop.settings, cache_size=0)
    async with laptop.mounted() as one:
        await write_and_fall_silent(laptop, one, number)
        async with Rig.open(desktop, turns=True) as theirs:
            for name in range(199):
                await theirs.unlink(ROOT, b"%d" % name)
            await gc.collect(theirs, purge=True)
            await reshape.reshape(theirs.volume, schemes.create("perfect", 3), UserKeys())
        laptop.reconnect()
        await trio.sleep(400)
        await put(one, b"later", b"it carries on")
    assert list((await rescued(rig)).values()) == [b"accepted"]


async def test_a_second_attempt_keeps_what_only_the_first_could_copy(
    autojump_clock, rig, laptop, desktop
):
    old, new = random.Random(1).randbytes(300_000), random.Random(2).randbytes(300_000)
    async with rig.open() as fs:
        number = await memory.put(fs, b"file", old)
    laptop.settings = dataclasses.replace(laptop.settings, cache_size=0, deduplication=False)
    async with laptop.mounted() as one:
        with await one.changing() as fs:
            laptop.backends[2].down = True
            await fs.write(number, len(old), new)
            await trio.sleep(0.05)
            laptop.cut_off()
        async with Rig.open(desktop, turns=True) as theirs:
            await memory.put(theirs, b"theirs", b"meanwhile")
        await wake_without_the_first(laptop, one)
        async with Rig.open(desktop, turns=True, deduplication=False) as theirs:
            await theirs.unlink(ROOT, b"file")
            await gc.collect(theirs, purge=True, force=True)
        laptop.reconnect()
        await trio.sleep(400)
    assert any(copy.startswith(old) for copy in (await rescued(rig)).values())


async def test_the_whole_file_is_added_though_its_incomplete_copy_was_given_its_name(
    autojump_clock, rig, laptop, desktop
):
    data = random.Random(1).randbytes(300_000)
    laptop.settings = dataclasses.replace(laptop.settings, cache_size=0)
    async with laptop.mounted() as one:
        with await one.changing() as fs:
            laptop.backends[2].down = True
            await memory.put(fs, b"file", data)
            await trio.sleep(0.05)
            laptop.cut_off()
        async with Rig.open(desktop, turns=True) as theirs:
            await memory.put(theirs, b"theirs", b"meanwhile")
        await wake_without_the_first(laptop, one)
        with await one.changing() as fs:
            (path,) = [x for x in await files_in(fs) if x.endswith(b".incomplete")]
            parent, _, name = path.rpartition(b"/")
            folder, _ = await fs.resolve(parent)
            await fs.rename(folder, name, folder, b"file")
        laptop.reconnect()
        await trio.sleep(400)
    found = await rescued(rig)
    assert {name: x == data for name, x in found.items()} == {b"file": False, b"file.1": True}


async def test_a_second_rescue_leaves_a_copy_that_another_machine_has_open(
    autojump_clock, rig, laptop, desktop
):
    async with rig.open() as fs:
        number = await memory.put(fs, b"file", random.Random(1).randbytes(300_000))
    laptop.settings = dataclasses.replace(laptop.settings, cache_size=0)
    async with laptop.mounted() as one:
        await write_and_fall_silent(laptop, one, number)
        async with Rig.open(desktop, turns=True) as theirs:
            await theirs.unlink(ROOT, b"file")
            await gc.collect(theirs, purge=True)
        await wake_without_the_first(laptop, one)
        async with desktop.mounted() as other:
            with await other.changing() as fs:
                (path,) = [x for x in await files_in(fs) if x.endswith(b".incomplete")]
                copy, _ = await fs.resolve(path)
                await fs.open(copy)
            claimed = await claim(other, copy)
            await trio.sleep(10)
            laptop.reconnect()
            await trio.sleep(400)
            await write(other, claimed, b"mended by hand")
            await other.fsync(other.losses)
            assert (await get(other, path)).startswith(b"mended by hand")


@pytest.mark.parametrize(
    "fate", ["deleted", "overwritten", "deleted elsewhere", "deleted, and large"]
)
async def test_what_a_lost_turn_had_moved_outlasts_what_becomes_of_its_old_place(
    autojump_clock, monkeypatch, rig, laptop, desktop, fate
):
    async def destroy(fs):
        for path in files if fate == "overwritten" else ():
            await fs.write((await fs.resolve(path.encode()))[0], 0, b"other")
        for name in b"folder0", b"folder1":
            await remove_tree(fs, ROOT, name)

    if fate == "deleted, and large":
        monkeypatch.setattr(rescue, "_MOST_MOVED", 0)
    files = await fill(rig, count=3) | await fill(rig, 1, count=3)
    async with laptop.mounted() as one:
        with await one.changing() as fs:
            (first, _), (second, _) = await fs.resolve(b"/folder0"), await fs.resolve(b"/folder1")
            await fs.rename(first, b"1", second, b"1")
            await fs.link((await fs.resolve(b"/folder0/2"))[0], ROOT, b"linked")
            await fs.rename(ROOT, b"folder1", ROOT, b"elsewhere")
            laptop.cut_off()
        async with Rig.open(desktop, turns=True) as theirs:
            await memory.put(theirs, b"theirs", b"meanwhile")
            if fate == "deleted elsewhere":
                await destroy(theirs)
        await wake_without_the_first(laptop, one)
        if fate != "deleted elsewhere":
            with await one.changing() as fs:
                await destroy(fs)
    async with rig.open(write=False) as fs:
        found = {path.split(b"/", 2)[-1]: data for path, data in (await files_in(fs)).items()}
    assert found[b"linked"] == files["/folder0/2"] and found[b"elsewhere/1"] == files["/folder0/1"]
    assert [found[b"elsewhere/%d" % x] for x in (0, 2)] == [files[f"/folder1/{x}"] for x in (0, 2)]


async def test_no_super_journal_is_deleted_once_a_database_has_been_taken_over(
    autojump_clock, laptop, desktop
):
    async with laptop.mounted() as one, desktop.mounted() as other:
        number = await put(one, b"attached", b"data")
        await claim(one, number)
        await trio.sleep(10)
        with await one.changing() as fs:
            await companions.guard_name(one.files, fs, ROOT, b"main-mj0A1B2C9FF")
        await trio.sleep(10)
        laptop.cut_off()
        await claim(other, number)
        laptop.reconnect()
        await trio.sleep(20)
        with await one.changing() as fs, pytest.raises(OSError, match="Input/output"):
            await companions.guard_name(one.files, fs, ROOT, b"main-mj0A1B2C9FF")
