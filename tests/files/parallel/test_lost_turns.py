"""A put that ends with no error and no warning has its files on all backends."""

import stat
from contextlib import asynccontextmanager

import pytest
import trio

from keylessfs.errors import Error
from keylessfs.fs.records import ROOT
from keylessfs.store.records import COMMITS
from keylessfs.volume.volume import Wait
from tests import memory
from tests.files.parallel.puts import NOISE, opened, sending, writing
from tests.memory import OWNER, Rig
from tests.simulation.ledger import files_in
from tests.turns.machines import Machine


@pytest.fixture
async def rig(autojump_clock):
    return await Rig(5).create()


async def put_file(root, name):
    async with sending(root, name) as draft:
        await draft.write(0, NOISE)


async def test_a_turn_that_is_lost_after_its_commit_names_who_is_behind(
    autojump_clock, laptop, desktop
):
    wait = Wait()
    async with opened(laptop, contended=False, wait=wait) as writable:
        laptop.backends[0].down = desktop.backends[0].down = True
        await put_file(writable.root, b"file")
        await trio.sleep(10)
        laptop.cut_off()
        async with writing(desktop) as root:
            await put_file(root, b"other")
        laptop.reconnect()
        await trio.sleep(60)
    assert any("b0" in warning for warning in wait.warnings)


async def test_a_put_that_finds_its_files_there_names_who_is_behind(
    autojump_clock, laptop, desktop
):
    laptop.backends[0].down = desktop.backends[0].down = True
    async with writing(desktop) as root:
        await put_file(root, b"file")
    async with opened(laptop, wait=(wait := Wait())) as writable:
        assert await writable.root.entry(b"file")
    assert any("b0" in warning for warning in wait.warnings)


@asynccontextmanager
async def after_a_late_commit(rig):
    """Gives a writer that never saw it. It has `mine/file`, and is on just enough backends."""
    before = [set(disk.objects) for disk in rig.disks]
    with trio.CancelScope() as killed:
        async with rig.open() as fs:
            folder, _ = await fs.create(ROOT, b"mine", stat.S_IFDIR | 0o755, OWNER)
            await memory.put(fs, b"file", b"late", folder)
            await fs.sync()
            killed.cancel()
            await trio.sleep(1)
    late = []
    for disk, old in zip(rig.disks, before, strict=True):
        late.append({x: y for x, y in disk.objects.items() if x not in old and COMMITS in x})
        await disk.delete(list(late[-1]))
    async with Rig.open(server := Machine(rig, "server"), steal=True) as fs:
        for backend in server.backends:
            backend.delay = 1  # or its own first commit would hide the late one at once
        for disk, shares in zip(rig.disks[:3], late, strict=False):
            for name, share in shares.items():
                await disk.put(name, share)
        yield fs


@pytest.mark.parametrize("follows", [False, True])
@pytest.mark.parametrize("sends", [False, True])
async def test_a_put_that_went_by_a_commit_that_is_given_up_fails(
    autojump_clock, rig, laptop, sends, follows
):
    seen, gone_on = trio.Event(), trio.Event()

    async def go_on(task_status):
        async with after_a_late_commit(rig) as fs:
            task_status.started()
            await seen.wait()
            folder, _ = await fs.create(ROOT, b"theirs", stat.S_IFDIR | 0o755, OWNER)
            await memory.put(fs, b"file", b"precious", folder)
        gone_on.set()

    failure = ""
    async with trio.open_nursery() as nursery:
        await nursery.start(go_on)
        try:
            async with writing(laptop) as root:
                folder = await root.enter(b"mine")
                assert await folder.entry(b"file")
                seen.set()
                await gone_on.wait()
                if follows:
                    await trio.sleep(20)
                    assert await root.entry(b"theirs")
                if sends:
                    await put_file(folder, b"file")
        except Error as error:
            failure = str(error)
    async with rig.open(write=False) as fs:
        assert await files_in(fs) == {b"theirs/file": b"precious"}
    assert "Run this again" in failure
