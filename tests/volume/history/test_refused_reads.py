"""A backend that answers probes and fails reads may hold sound shares, so nothing is given up."""

import random
from contextlib import contextmanager, suppress
from functools import partial

import pytest
import trio

from keylessfs.backends.base import BackendError, Denied
from keylessfs.fs.records import ROOT
from keylessfs.progress import silent
from keylessfs.store.errors import Unavailable
from keylessfs.upkeep.fsck import fork_rescue
from keylessfs.upkeep.fsck.fork_changes import Changes
from keylessfs.upkeep.gc import collection as gc
from keylessfs.volume import catalog
from keylessfs.volume.errors import RolledBack
from keylessfs.volume.history.local_state import LocalState
from keylessfs.volume.history.rollback_guard import descends_from_note, take_note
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

    async def find_before_the_delivery(changes):
        await find(changes)
        deliver(other, rig)

    with monkeypatch.context() as patch:
        patch.setattr(Changes, "find", find_before_the_delivery)
        await repair(rig)
    assert (await repair(rig))[1] == FILES


async def test_repair_misses_no_file_of_a_fork_for_a_passing_fault(monkeypatch, autojump_clock):
    rig, find = await Rig().create(), Changes.find
    deliver(await forked(rig), rig)

    async def find_during_a_fault(changes):
        for backend in rig.backends[:3]:
            backend.down = True
        await find(changes)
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
