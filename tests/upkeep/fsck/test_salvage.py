"""Past the threshold, `fsck --salvage` leaves a clean, writable volume with all that remains."""

import dataclasses
from contextlib import suppress

import pytest
import trio

from keylessfs.errors import Error
from keylessfs.store.records import COMMITS, DATA, Kind
from keylessfs.upkeep.fsck.report import CLEAN, DAMAGED, REPAIRED
from keylessfs.upkeep.gc import collection as gc
from keylessfs.volume.errors import NoSnapshot
from tests.memory import Rig, put
from tests.salvaging import files_of, is_listed, readable, under_their_own_names
from tests.upkeep.fsck.deep_volume import grow
from tests.upkeep.rigging import assert_holds, check, everything, fill, lose, objects_of, run_fsck


async def what_can_be_read(rig, trees):
    found = {name: {} for name in trees}
    for name, files in trees.items():
        with suppress(Error):
            async with rig.open(write=False, snapshot=name) as fs:
                found[name] = await readable(fs, files)
    return found


async def assert_salvaged(rig, trees, before, given_up):
    """`given_up` is None if the run that listed the losses was killed."""
    assert (await check(rig)).outcome == CLEAN
    for name, truth in trees.items():
        try:
            async with rig.open(write=False, snapshot=name) as fs:
                files = await files_of(fs)
        except NoSnapshot:
            assert not before[name]
            assert given_up is None or any("snapshots" in x.text for x in given_up)
            continue
        assert before[name].items() <= under_their_own_names(files).items() <= truth.items()
        for path, data in files.items():
            if original := path.endswith(b".damaged") and truth.get(path[:-8]):
                assert any(data) and all(x in (0, y) for x, y in zip(data, original, strict=False))
        for path in truth.keys() - files.keys() if given_up is not None else ():
            assert is_listed(path, given_up, f"@{name}" if name else ""), (name, path, given_up)
    async with rig.open() as fs:
        await put(fs, b"afterwards", b"works")
        await gc.collect(fs)
        files = await files_of(fs)
    assert files[b"/afterwards"] == b"works" and before[None].items() <= files.items()
    assert (await check(rig)).outcome == CLEAN


@pytest.mark.timeout(600)
async def test_each_object_is_lost_in_turn(autojump_clock):
    """Every third keeps two shares, which give part of it, and meets a repair first."""
    deep, kinds, texts = await grow(), set(), set()
    for at, object_id in enumerate(objects_of(deep.rig, deep.secret, (DATA, COMMITS))):
        rig, trees, shares = deep.copy(), dict(deep.trees), 5 if at % 3 else 3
        lose(rig, deep.secret, object_id, shares)
        if object_id.kind is Kind.COMMIT:
            async with rig.open(write=False) as fs:
                trees[None] = await files_of(fs)  # perhaps as of the commit before
        before = await what_can_be_read(rig, trees)
        if shares == 3:
            report, warnings = await run_fsck(rig)
            assert not (warnings or report.given_up)
            after = await what_can_be_read(rig, trees)
            assert all(before[x].items() <= after[x].items() <= trees[x].items() for x in trees)
            before = after
        report, warnings = await run_fsck(rig, salvage=True)
        assert report.outcome in (CLEAN, REPAIRED) and not warnings, (object_id, report)
        await assert_salvaged(rig, trees, before, report.given_up)
        kinds |= {object_id.kind} if report.given_up else set()
        texts |= {loss.text for loss in report.given_up}
    assert kinds == {Kind.PACK, Kind.NODE}
    assert any(".damaged" in text for text in texts) and any(".older" in text for text in texts)


async def damaged(scheme="compact"):
    """With every third object lost, so that both trees are harmed."""
    deep = await grow(scheme)
    for object_id in list(objects_of(deep.rig, deep.secret))[::3]:
        lose(deep.rig, deep.secret, object_id, 3)
    return deep, await what_can_be_read(deep.rig, deep.trees)


@pytest.mark.parametrize("scheme", ["compact", "perfect"])
async def test_many_losses_at_once(scheme, autojump_clock):
    deep, before = await damaged(scheme)
    report, _ = await run_fsck(deep.rig, salvage=True)
    assert report.outcome == REPAIRED and report.given_up
    await assert_salvaged(deep.rig, deep.trees, before, report.given_up)


async def test_nothing_is_given_up_while_a_backend_is_away(autojump_clock):
    deep, _ = await damaged()
    rig = deep.rig
    await run_fsck(rig, rig.backends[1:])
    stored = everything(rig)
    report, warnings = await run_fsck(rig, rig.backends[1:], salvage=True)
    assert report.outcome == DAMAGED and not report.given_up and everything(rig) == stored
    assert "may be on" in warnings[0] and "b0" in warnings[0]


async def test_a_salvage_that_is_killed_anywhere_can_be_run_again(autojump_clock):
    deep, before = await damaged()

    async def salvage(rig, puts):
        """Gives how many puts it got to."""
        done = 0
        with trio.CancelScope() as scope:
            for disk in rig.disks:

                async def counting(*arguments, real=disk.put, **keywords):
                    nonlocal done
                    if (done := done + 1) > puts:
                        scope.cancel()
                        await trio.lowlevel.checkpoint()
                    return await real(*arguments, **keywords)

                disk.put = counting
            await run_fsck(rig, salvage=True)
        for disk in rig.disks:
            del disk.put
        return done

    total = await salvage(deep.copy(), float("inf"))
    assert total > 20
    for puts in range(2, total, total // 5):
        await salvage(rig := deep.copy(), puts)
        rig.settings = dataclasses.replace(rig.settings, steal=True)
        _, warnings = await run_fsck(rig, salvage=True)
        assert not warnings
        await assert_salvaged(rig, deep.trees, before, None)


async def test_one_run_gives_up_a_commit_that_only_emptied_backends_had(tmp_path, autojump_clock):
    rig = await Rig(4).create(threshold=2)
    rig.settings = dataclasses.replace(rig.settings, notes=tmp_path)
    files, kept = await fill(rig, count=2), everything(rig)
    async with rig.open(notes=None) as fs:
        await put(fs, b"later", b"data")
    rig.disks[0].objects, rig.disks[1].objects, rig.disks[3].objects = {}, {}, kept[3]
    rig.disks[1].folders.clear()
    rig.disks[2].objects |= kept[2]
    report, warnings = await run_fsck(rig, salvage=True)
    assert not (warnings or report.unreadable_commits) and report.outcome != DAMAGED
    assert (await check(rig)).outcome == CLEAN
    await assert_holds(rig, files, rig.backends[:2])
