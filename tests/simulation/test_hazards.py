"""Backends and configs that go wrong in ways that no seed produces."""

import random

import pytest
import trio
from msgspec.structs import replace as changed

from keylessfs.backends.memory import MemoryBackend
from keylessfs.errors import UsageError
from keylessfs.fs.attributes import Change
from keylessfs.store.connection import Connection
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import replace, reshape
from keylessfs.volume import opening
from keylessfs.volume.errors import Fenced
from keylessfs.volume.history.commits import Doubt
from keylessfs.volume.maintenance import healing, resharing
from tests.memory import Rig, get, put


def twin(disk, objects):
    other = MemoryBackend(f"{disk.location.name}twin")
    other.objects, other.folders = objects, disk.folders
    return other


async def test_fsync_during_a_checkpoint_waits_for_its_own_change(autojump_clock):
    rig = await Rig(3).create()
    async with rig.open() as fs, trio.open_nursery() as nursery:
        for count in range(50):
            number = await put(fs, b"%d" % count, b"x")
        nursery.start_soon(fs.volume._state.writer.checkpoint)
        while fs.volume.files.weight:
            await trio.lowlevel.checkpoint()
        await fs.change(number, Change(mode=0o600))
        await fs.sync()
        after_a_crash = [twin(disk, dict(disk.objects)) for disk in rig.disks]
    async with rig.open(after_a_crash, write=False) as fs:
        assert (await fs.stat(number)).mode & 0o777 == 0o600


@pytest.mark.parametrize("checkpoint", [False, True])
async def test_a_backend_one_commit_old_is_given_that_commits_packs(autojump_clock, checkpoint):
    rig = await Rig(3).create()
    async with rig.open() as fs:
        await put(fs, b"first", b"1")
        await fs.sync()
        backup = dict(rig.disks[0].objects)
        await put(fs, b"second", random.Random(1).randbytes(300_000))
        await (fs.volume._state.writer.checkpoint() if checkpoint else fs.sync())
        disks = [twin(disk, dict(disk.objects)) for disk in rig.disks]
    disks[0].objects = backup
    async with rig.open(disks, steal=True) as fs:
        await healing.heal(fs.volume._state)
        assert (await fsck.check(fs.volume)).missing == 0


async def test_a_doubt_that_passes_leaves_the_volume_writable(autojump_clock, monkeypatch):
    rig, find_head = await Rig(3).create(), opening.find_head

    async def doubt_once(*arguments):
        monkeypatch.undo()
        history = await find_head(*arguments)
        history.doubts = [Doubt(history.head, hopeless=False)]
        return history

    monkeypatch.setattr(opening, "find_head", doubt_once)
    async with rig.open() as fs:
        assert fs.volume._state.writer


async def test_an_unforeseen_error_only_sets_its_backend_aside(autojump_clock):
    rig = await Rig(3).create()

    async def fail(*_):
        raise ValueError("a secret")

    async with rig.open() as fs:
        rig.disks[0].put = fail
        await put(fs, b"file", b"kept")
        await fs.sync()
        assert fs.volume.roster.conns[0].state == "unexpected ValueError"


async def test_without_compression_sizes_do_not_depend_on_content(autojump_clock):
    async def growth(data):
        rig = await Rig(3).create()
        async with rig.open(compression=False) as fs:
            await put(fs, b"first", b"1")
            await fs.volume._state.writer.checkpoint()
            before = set(rig.disks[0].objects)
            await put(fs, b"second", data)
            await fs.sync()
            return [len(x) for name, x in rig.disks[0].objects.items() if name not in before]

    assert await growth(bytes(15_000)) == await growth(random.Random(1).randbytes(15_000))


async def test_reshape_does_not_wipe_a_member_under_its_other_address(autojump_clock):
    rig = await Rig(3).create()
    alias = twin(rig.disks[0], rig.disks[0].objects)
    async with rig.open() as fs:
        await put(fs, b"file", b"kept")
        leaving = Connection(alias)
        fs.volume.roster.add(leaving)
        assert not await resharing.wipe(fs.volume._state, leaving)
    async with rig.open([alias, rig.disks[1]], write=False) as fs:
        assert await get(fs, b"file") == b"kept"


async def test_a_replaced_backend_makes_no_quorum_for_an_old_config(autojump_clock):
    rig = await Rig(3).create()
    rig.backends[1].down = True
    async with rig.open() as fs:
        old = fs.volume.roster.conns[0]
        await replace.replace(fs.volume, old, Connection(MemoryBackend("new")), lambda: None)
        assert replace.is_disowned(old)
    rig.backends[1].down = False
    async with rig.open(steal=True) as fs:
        assert not fs.volume.roster.conns[0].usable


async def test_replace_refuses_the_same_storage_under_another_address(autojump_clock):
    rig = await Rig(3).create()
    async with rig.open() as fs:
        before, alias = dict(rig.disks[0].objects), twin(rig.disks[0], rig.disks[0].objects)
        with pytest.raises(UsageError, match="same storage"):
            await replace.replace(
                fs.volume, fs.volume.roster.conns[0], Connection(alias), lambda: None
            )
        assert rig.disks[0].objects == before


async def test_gc_gives_up_on_an_endless_listing(autojump_clock):
    rig = await Rig(3).create()
    honest = rig.disks[0].list

    async def endless(_):
        while True:
            await trio.sleep(5)
            yield ["data/junk"]

    async with rig.open() as fs:
        rig.disks[0].list = lambda folder: (endless if folder == "data" else honest)(folder)
        with trio.fail_after(3600):
            assert (await gc.collect(fs)).notes == ["b0 could not be swept"]


async def test_an_unknown_write_feature_is_kept_and_allows_only_reading(
    autojump_clock, monkeypatch
):
    rig = await Rig(3).create()
    async with rig.open() as fs:
        await put(fs, b"file", b"kept")
        fs.volume._state.writer.shape = changed(fs.volume.shape, write_features=("future",))
        await reshape.refresh(fs.volume)
    async with rig.open() as fs:
        assert fs.volume._state.writer is None
        assert "Upgrade" in fs.volume.why_read_only
        assert await get(fs, b"file") == b"kept"
    monkeypatch.setattr(opening, "WRITE_FEATURES", {"future"})
    async with rig.open() as fs:
        assert fs.volume._state.writer


async def test_a_mount_that_a_refresh_overtakes_is_writable(autojump_clock, monkeypatch):
    rig, discover = await Rig(3).create(), opening.discover

    async def discover_and_fall_behind(*arguments):
        secret = await discover(*arguments)
        monkeypatch.undo()
        async with rig.open() as fs:
            await reshape.refresh(fs.volume)
        return secret

    monkeypatch.setattr(opening, "discover", discover_and_fall_behind)
    async with rig.open() as fs:
        assert fs.volume._state.writer, fs.volume.why_read_only


async def test_a_quorum_that_saw_no_rival_while_taking_a_commit_is_asked_again(autojump_clock):
    """The rival lists the slow backend before the commit is there, and may pass it over."""
    rig = await Rig(3).create()
    with pytest.raises(Fenced):
        async with rig.open() as fs, trio.open_nursery() as nursery:
            await put(fs, b"first", b"1")
            await fs.sync()

            async def take_over():
                await trio.sleep(0.01)
                async with rig.open(rig.disks, steal=True):
                    pass

            await put(fs, b"second", b"2")
            rig.backends[2].hung = True
            nursery.start_soon(take_over)
            with pytest.raises(Fenced):
                await fs.sync()
            rig.backends[2].hung = False
