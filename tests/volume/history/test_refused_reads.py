"""A backend that answers probes and fails reads may hold sound shares, so nothing is given up."""

import random
from contextlib import contextmanager, suppress
from functools import partial

import pytest
import trio

from keylessfs import schemes
from keylessfs.backends.base import BackendError, Denied
from keylessfs.fs.records import ROOT
from keylessfs.progress import silent
from keylessfs.store.codec import UserKeys
from keylessfs.store.errors import Unavailable
from keylessfs.upkeep.fsck import fork_rescue
from keylessfs.upkeep.fsck.fork_changes import Changes
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import reshape
from keylessfs.volume import catalog
from keylessfs.volume.errors import RolledBack
from keylessfs.volume.history.local_state import LocalState
from keylessfs.volume.history.rollback_guard import descends_from_note, take_note
from keylessfs.volume.maintenance import sweep
from keylessfs.volume.records import PACKS
from keylessfs.volume.view import View
from tests.memory import Rig, get, put
from tests.volume.history.test_forks import LARGE, deliver, overtake, repair, replica

FILES = {f"file {number}": b"%d" % number for number in range(20)}
refusals = pytest.mark.parametrize("refusal", [Denied, BackendError])


@contextmanager
def refusing(rig, refusal, names):
    """Three refuse their shares, and are probed well again while the slow ones are awaited."""
    names = names[:3]

    def refuse(disk):
        def find(name):
            if name in names:
                raise refusal("refused")
            return type(disk)._find(disk, name)

        disk._find = find

    for disk, backend in zip(rig.disks, rig.backends, strict=True):
        refuse(disk)
        backend.delay = 0 if disk.objects.keys() & names else 5
    yield
    for disk, backend in zip(rig.disks, rig.backends, strict=True):
        del disk._find
        backend.delay = 0


@refusals
async def test_gc_keeps_a_fork_whose_catalog_is_refused(refusal, autojump_clock):
    rig = await Rig().create()
    data = random.Random(2).randbytes(3_000_000)
    async with rig.open() as fs:
        await put(fs, b"file", data)
    other = replica(rig)
    async with other.open() as fs:
        await fs.write((await fs.resolve(b"file"))[0], len(data), b"more")
    async with rig.open() as fs:
        await fs.unlink(ROOT, b"file")
    await overtake(rig)
    deliver(other, rig)
    async with rig.open() as fs:
        await gc.collect(fs)  # so that only the fork has these nodes
        (fork,) = await fs.volume.forks()
        nodes = sorted([(key, ref) async for ref, key in catalog.nodes(fork.view.catalog)])
        ref = [ref for key, ref in nodes if key.startswith(PACKS[0])][1]
    async with rig.open() as fs:
        with refusing(rig, refusal, fs.volume.codec.names(ref.id)), suppress(Unavailable):
            await gc.collect(fs)
    assert (await repair(rig))[1].get("file") == data + b"more"


@refusals
async def test_repair_keeps_a_fork_whose_older_data_is_refused(refusal, autojump_clock):
    rig, data = await Rig().create(), LARGE[:17_000]
    async with rig.open() as fs:
        await put(fs, b"file", data)
        await fs.sync()
        ref = [x.ref async for x in catalog.packs(fs.volume.catalog())][-1]
    other = replica(rig)
    async with other.open() as fs:
        await fs.write((await fs.resolve(b"file"))[0], len(data), b"more")
    async with rig.open() as fs:
        await fs.unlink(ROOT, b"file")
    await overtake(rig)
    deliver(other, rig)
    async with rig.open(accept_fork=True) as fs:
        with refusing(rig, refusal, fs.volume.codec.names(ref.id)):
            (result,) = await fork_rescue.rescue(fs, silent)
    assert not result.resolved
    assert (await repair(rig))[1]["file"] == data + b"more"


async def forked(rig):
    other = replica(rig)
    async with other.open() as fs:
        for name, data in FILES.items():
            await put(fs, name.encode(), data)
    await overtake(rig)
    return other


async def test_repair_misses_no_file_of_a_fork_that_arrives_meanwhile(monkeypatch, autojump_clock):
    rig, find = await Rig().create(), Changes.find
    deliver(other := await forked(rig), rig, ("commits", "leases"))

    async def find_before_the_delivery(changes, also):
        await find(changes, also)
        deliver(other, rig)

    with monkeypatch.context() as patch:
        patch.setattr(Changes, "find", find_before_the_delivery)
        await repair(rig)
    assert (await repair(rig))[1] == FILES


async def test_repair_misses_no_file_of_a_fork_for_a_passing_fault(monkeypatch, autojump_clock):
    rig, find = await Rig().create(), Changes.find
    deliver(await forked(rig), rig)

    async def find_during_a_fault(changes, also):
        for backend in rig.backends[:3]:
            backend.down = True
        await find(changes, also)
        for backend in rig.backends:
            backend.down = False
        await trio.sleep(1)

    with monkeypatch.context() as patch:
        patch.setattr(Changes, "find", find_during_a_fault)
        await repair(rig)
    assert (await repair(rig))[1] == FILES


@refusals
async def test_gc_keeps_all_of_the_last_whole_commit_though_it_is_refused(refusal, autojump_clock):
    rig = await Rig().create()
    async with rig.open() as fs:
        for name, data in (b"first", b"x"), (b"file", LARGE):
            await put(fs, name, data)
            await fs.sync()
        _, whole = fs.volume.chain
        rig.backends[4].down = True
        await fs.unlink(ROOT, b"file")
        with refusing(rig, refusal, fs.volume.codec.names(whole)), suppress(Unavailable):
            await gc.collect(fs)
    rig.backends[4].down = False
    async with rig.open(rig.backends[2:], write=False) as fs:
        assert await get(fs, b"file") == LARGE


async def test_a_rollback_that_refused_reads_have_hidden_is_still_refused_later(
    tmp_path, autojump_clock
):
    rig = await Rig().create()
    other = replica(rig)
    async with rig.open(notes=tmp_path) as fs:
        await put(fs, b"file", b"acknowledged")
    for number in range(30):  # so that the ancestry outgrows the catalog's root
        async with other.open() as fs:
            await put(fs, b"%d" % number, b"x")
    names = [x for disk in other.disks[:3] for x in disk.objects if x.startswith("data/")]
    async with other.open(write=False) as fs:
        state, note = fs.volume._state, LocalState(tmp_path, rig.settings.volume_id)
        with pytest.MonkeyPatch.context() as patch:
            for disk in other.disks[:3]:
                patch.setattr(disk, "_find", partial(_refuse, disk, names))
            view = View.beside(state.store, state.history)
            assert await descends_from_note(view, state.history, note)
        await state.roster.revive()
        take_note(state.store, state.history, note)
    with pytest.raises(RolledBack):
        async with other.open(notes=tmp_path, write=False):
            pass


def _refuse(disk, names, name):
    if name in names:
        raise Denied("refused")
    return type(disk)._find(disk, name)


async def fork_of_a_deleted_file(rig):
    async with rig.open() as fs:
        await put(fs, b"file", LARGE)
    other = replica(rig)
    async with other.open() as fs:
        await fs.write((await fs.resolve(b"file"))[0], len(LARGE), b"more")
    async with rig.open() as fs:
        await fs.unlink(ROOT, b"file")
    await overtake(rig)
    deliver(other, rig)
    async with rig.open(write=False) as fs:
        (fork,) = await fs.volume.forks()
        ids = [x for x in fork.history.listing.objects if x.epoch == fork.tip.epoch]
        return [name for x in ids for name in fs.volume.codec.names(x)]


@contextmanager
def denying(rig, names):
    with pytest.MonkeyPatch.context() as patch:
        for disk in rig.disks[:3]:
            patch.setattr(disk, "_find", partial(_refuse, disk, names))
        yield


@contextmanager
def failing_to_list(rig, count):
    """For the moment in which a sweep lists the commits."""
    list_folder = sweep.list_folder

    async def during_a_fault(roster, *arguments):
        were = [backend.down for backend in rig.backends]
        for backend in rig.backends[:count]:
            backend.down = True
        listing = await list_folder(roster, *arguments)
        for backend, was in zip(rig.backends, were, strict=True):
            backend.down = was
        await roster.revive()
        return listing

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep, "list_folder", during_a_fault)
        yield


async def test_gc_keeps_the_data_of_a_fork_whose_commits_are_refused(autojump_clock):
    rig = await Rig().create()
    names = await fork_of_a_deleted_file(rig)
    for backend in rig.backends[3:]:
        backend.delay = 5  # so that the others are probed well again meanwhile
    with denying(rig, names), suppress(Unavailable):
        async with rig.open() as fs:
            await gc.collect(fs)
    assert (await repair(rig))[1].get("file") == LARGE + b"more"


@pytest.mark.parametrize("count", [3, 5])
async def test_gc_keeps_the_data_of_a_fork_that_a_listing_missed(count, autojump_clock):
    rig = await Rig().create()
    await fork_of_a_deleted_file(rig)
    async with rig.open() as fs:
        with failing_to_list(rig, count), suppress(Unavailable):
            await gc.collect(fs)
    assert (await repair(rig))[1].get("file") == LARGE + b"more"


async def test_gc_keeps_the_last_whole_commit_though_a_listing_missed_it(autojump_clock):
    rig = await Rig().create()
    async with rig.open() as fs:
        await put(fs, b"file", LARGE)
        await fs.sync()
        rig.backends[4].down = True
        await fs.unlink(ROOT, b"file")
        with failing_to_list(rig, 2), suppress(Unavailable):
            await gc.collect(fs)
    rig.backends[4].down = False
    async with rig.open(rig.backends[2:], write=False) as fs:
        assert await get(fs, b"file") == LARGE


async def test_reshape_waits_for_a_fork_whose_commits_are_refused(autojump_clock):
    rig = await Rig().create()
    names = await fork_of_a_deleted_file(rig)
    for backend in rig.backends[3:]:
        backend.delay = 5
    with denying(rig, names), pytest.raises(Unavailable, match="may hold a fork"):
        async with rig.open() as fs:
            await reshape.reshape(fs.volume, schemes.create("compact", 5, 2), UserKeys())
    assert (await repair(rig))[1].get("file") == LARGE + b"more"
