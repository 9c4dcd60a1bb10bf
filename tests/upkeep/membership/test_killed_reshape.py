"""An unfinished reshape loses nothing, and there is a way on whatever becomes of the backends."""

import dataclasses
import random

import pytest

from keylessfs import schemes
from keylessfs.backends.memory import MemoryBackend
from keylessfs.backends.wrappers.faults import Faulty
from keylessfs.errors import Error
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import replace, reshape
from keylessfs.volume.maintenance import other_states, relayout
from tests.damage import within
from tests.memory import Rig, put
from tests.upkeep.rigging import assert_holds, check, everything, fill, run_fsck


@pytest.mark.parametrize(("added", "removed", "threshold"), [(1, 1, 3), (0, 1, 3), (0, 0, 4)])
async def test_a_reshape_killed_after_its_first_commit(
    rig, autojump_clock, added, removed, threshold
):
    files = await fill(rig)
    async with rig.open() as fs:
        volume = fs.volume
        await volume.maintenance.checkpoint()
        await put(fs, b"recent", b"data")
        await volume.maintenance.confirm()
        joining = [Connection(MemoryBackend("new")) for _ in range(added)]
        staying = volume.codec.layout.members[removed:]
        for conn in joining:
            volume.roster.add(conn)
        scheme = schemes.create("compact", len(staying) + added, threshold)
        await volume.maintenance.begin_layout(scheme, UserKeys(), staying, joining)
        at_death = everything(rig)
    for disk, objects in zip(rig.disks, at_death, strict=True):
        disk.objects = objects
    await assert_holds(rig, files | {"/recent": b"data"}, rig.backends[:3])


async def known_volume(notes, count):
    """With a threshold of 2, on a machine that keeps notes."""
    rig = await Rig(count).create(threshold=2)
    rig.settings = dataclasses.replace(rig.settings, notes=notes)
    return rig


async def half_reshaped(rig, monkeypatch, removed, added, threshold, moves=1):
    """Stop a reshape after it has moved so many packs. Gives the new backends."""
    new, move = [Faulty(MemoryBackend(f"new{x}")) for x in range(added)], relayout.move
    allowed = iter(range(moves))

    async def stopping(*arguments):
        if next(allowed, None) is None:
            raise Error("stopped")
        await move(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(relayout, "move", stopping)
        async with rig.open() as fs:
            with pytest.raises(Error, match="stopped"):
                await reshape_to(fs.volume, rig.backends[:removed], new, threshold)
    rig.backends, rig.disks = rig.backends + new, rig.disks + [each.backend for each in new]
    return new


async def reshape_to(volume, removed, added, threshold):
    roster, joining = volume.roster, list(map(Connection, added))
    leaving = [conn for conn in roster.conns if conn.backend in removed]
    for conn in joining:
        roster.add(conn)
    scheme = schemes.create("compact", len(roster.conns) - len(leaving), threshold)
    await reshape.reshape(volume, scheme, UserKeys(), joining, leaving)


async def replace_with(rig, old, name):
    new = Faulty(MemoryBackend(name))
    async with rig.open() as fs:
        (leaving,) = [conn for conn in fs.volume.roster.conns if conn.backend is old]
        await replace.replace(fs.volume, leaving, Connection(new), lambda: None)
    rig.backends = [new if each is old else each for each in rig.backends]
    return new


@pytest.mark.parametrize("moves", [0, 2])
@pytest.mark.parametrize("count", [3, 12])
@pytest.mark.parametrize("removed", [2, 3])
async def test_a_reshape_whose_new_backends_die_can_be_given_up(
    autojump_clock, monkeypatch, tmp_path, removed, count, moves
):
    rig = await known_volume(tmp_path, 3)
    files = await fill(rig, count=count) | await fill(rig, 1, count) | await fill(rig, 2, count)
    old = list(rig.backends)
    for backend in (await half_reshaped(rig, monkeypatch, removed, removed, 2, moves))[-2:]:
        backend.down = True
    async with rig.open() as fs:
        assert "--accept-rollback" in fs.volume.why_read_only
    await run_fsck(rig, salvage=True)
    async with rig.open() as fs:
        assert not fs.volume.writable  # only the user can know that they are gone for good
    async with rig.open(accept_rollback=True) as fs:
        assert fs.volume.writable
    rig.backends = old
    await run_fsck(rig, salvage=True)
    async with rig.open() as fs:
        await gc.collect(fs, purge=True, force=True)
        await reshape.refresh(fs.volume)
    assert (await check(rig)).outcome == CLEAN
    assert all(len(within(each.backend.objects, "anchors")) == 1 for each in old)
    files |= await fill(rig, 3)
    others = [MemoryBackend(f"other{number}") for number in range(3)]
    async with rig.open() as fs:
        await reshape_to(fs.volume, old, others, 2)
    await assert_holds(rig, files, others[:2])


async def test_a_config_that_lacks_the_new_backends_gives_up_no_reshape(
    autojump_clock, monkeypatch, tmp_path
):
    rig = await known_volume(tmp_path, 3)
    for seed in range(3):
        await fill(rig, seed, count=3)
    old = list(rig.backends)
    await half_reshaped(rig, monkeypatch, 3, 3, 2)
    files = await fill(rig, 3)
    async with rig.open(old, accept_rollback=True, steal=True) as fs:
        assert "new0 is not in the config" in fs.volume.why_read_only
    await assert_holds(rig, files)


async def test_a_reshape_can_end_though_the_old_layout_has_lost_its_threshold(
    rig, autojump_clock, monkeypatch
):
    await fill(rig)
    await half_reshaped(rig, monkeypatch, 1, 1, 3)
    async with rig.open() as fs:
        await put(fs, b"meanwhile", b"data")
    _, first, second, *rig.backends = rig.backends
    for dead in first, second:
        dead.down = True
        rig.backends.append(dead)
        await replace_with(rig, dead, f"for {dead.location.name}")
    report, warnings = await run_fsck(rig, salvage=True)
    assert report.given_up and not warnings
    assert any("reshape` to finish it" in problem for problem in report.problems)
    async with rig.open() as fs:
        await reshape_to(fs.volume, [], [], 3)
    assert (await check(rig)).outcome == CLEAN
    await assert_holds(rig, {"/meanwhile": b"data"}, rig.backends[-3:])


@pytest.mark.parametrize("in_reshape", [False, True])
@pytest.mark.parametrize("how", ["repair", "replace"])
async def test_a_rebuilt_backend_gives_the_older_state_with_one_that_lags(
    autojump_clock, monkeypatch, tmp_path, how, in_reshape
):
    rig = await known_volume(tmp_path, 4)
    files, (lagging, lost, *_) = await fill(rig), rig.backends
    if in_reshape:
        await half_reshaped(rig, monkeypatch, 1, 1, 2)
    else:
        lagging.down = True
    async with rig.open() as fs:
        folder, _ = await fs.resolve(b"/folder0")
        for name in range(12):
            await fs.unlink(folder, b"%d" % name)
        await put(fs, b"later", random.Random(9).randbytes(100_000))
        await gc.collect(fs)
    lost.backend.objects.clear()
    if how == "repair":
        await run_fsck(rig)
    else:
        lost = await replace_with(rig, lost, "successor")
    lagging.down = False
    await assert_holds(rig, files, [lagging, lost], notes=None)


async def test_one_failed_request_costs_a_rebuilt_backend_none_of_the_older_state(
    autojump_clock, monkeypatch, tmp_path
):
    rig = await known_volume(tmp_path, 4)
    files, (lagging, lost, *sources) = await fill(rig), rig.backends
    lagging.down = True
    async with rig.open() as fs:
        folder, _ = await fs.resolve(b"/folder0")
        for name in range(12):
            await fs.unlink(folder, b"%d" % name)
        await gc.collect(fs)
    lost.backend.objects.clear()
    supply = other_states._supply_kept

    async def with_a_source_down(*arguments):
        monkeypatch.undo()
        sources[0].down = True
        await supply(*arguments)
        sources[0].down = False

    monkeypatch.setattr(other_states, "_supply_kept", with_a_source_down)
    successor = await replace_with(rig, lost, "successor")
    lagging.down = False
    await assert_holds(rig, files, [lagging, successor], notes=None)


async def test_a_backend_that_was_replaced_during_a_reshape_stays_out(autojump_clock, monkeypatch):
    rig = await Rig(3).create()
    await fill(rig)
    await half_reshaped(rig, monkeypatch, 1, 1, 2)
    leaving, away, *staying = rig.backends
    away.down = True
    await replace_with(rig, away, "successor")
    async with rig.open() as fs:
        await reshape_to(fs.volume, [leaving], [], 2)
    away.down, before = False, dict(away.backend.objects)
    await run_fsck(rig, [away, *staying])
    async with rig.open([away, *staying]) as fs:
        await put(fs, b"from an old config", b"data")
    assert away.backend.objects == before
