"""No backend is ever handed the shares of two members."""

import pytest
from msgspec import structs

from keylessfs.backends.memory import MemoryBackend
from keylessfs.errors import Error
from keylessfs.store.connection import Connection
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck.report import DAMAGED, REPAIRED
from keylessfs.upkeep.membership import replace, unproven
from keylessfs.volume.maintenance import resharing
from tests.damage import within
from tests.memory import Rig, put
from tests.upkeep.rigging import assert_holds, everything, fill, run_fsck


async def repair(rig, backends):
    async with rig.open(backends, write=False) as fs:
        return await fsck.check(fs.volume, repair=True)


async def test_an_emptied_backend_is_refilled_at_the_place_that_the_volume_records(rig):
    await fill(rig)
    blank = [MemoryBackend("b1"), MemoryBackend("b0")]
    assert (await repair(rig, [*blank, *rig.backends[2:]])).outcome == REPAIRED
    for new, old in zip(blank, (rig.disks[1], rig.disks[0]), strict=True):
        assert set(within(new.objects, "data")) == set(within(old.objects, "data"))


@pytest.mark.parametrize("name", ["moved/b0", "other"])
async def test_none_is_refilled_by_a_like_path_or_by_elimination(rig, name):
    await fill(rig)
    blank = MemoryBackend(name)
    assert (await repair(rig, [blank, *rig.backends[1:]])).outcome == DAMAGED
    assert not blank.objects


@pytest.mark.parametrize("folder", ["data", "commits", "anchors"])
async def test_one_that_shows_what_an_absent_member_holds_is_given_none_of_its_shares(rig, folder):
    await fill(rig)
    liar, honest = rig.disks[0], rig.disks[2]
    # The anchor stands for one that was forged by someone who once knew the volume's secret.
    shown = {x: honest.objects[x] * (folder == "anchors") for x in within(honest.objects, folder)}
    liar.objects, rig.backends[2].down = dict(shown), True
    async with rig.open() as fs:
        assert fs.volume._state.writer is None
    await repair(rig, rig.backends)
    assert {
        x: y for x, y in liar.objects.items() if honest.objects.get(x) == y
    }.items() <= shown.items()


async def test_those_that_cannot_be_told_apart_get_nothing_but_can_be_replaced(rig):
    files, blank = await fill(rig), [MemoryBackend("x"), MemoryBackend("y")]
    report = await repair(rig, [*blank, *rig.backends[2:]])
    assert report.outcome == DAMAGED and "keylessfs replace" in report.backends[0].state
    assert not any(each.objects for each in blank)
    fresh = [MemoryBackend("one"), MemoryBackend("two")]
    async with rig.open([*blank, *rig.backends[2:]], write=False) as fs:
        for old, new in zip(fs.volume.roster.conns[:2], fresh, strict=True):
            await replace.replace(fs.volume, old, Connection(new), lambda: None)
    await assert_holds(rig, files, [*fresh, rig.backends[4]])


@pytest.mark.parametrize("folder", ["anchors", "data"])
async def test_a_place_that_holds_a_members_shares_can_take_only_that_members(rig, folder):
    await fill(rig)
    used, held = MemoryBackend("used"), rig.disks[0].objects
    used.objects = {name: held[name] for name in within(held, folder)}
    async with rig.open(write=False) as fs:
        await unproven.require_unused(fs.volume, Connection(used), 0)
        for member in (1, None):
            with pytest.raises(Error, match="holds shares of this volume"):
                await unproven.require_unused(fs.volume, Connection(used), member)


async def replace_first(rig, name, switch=lambda: None, **how):
    async with rig.open(**how) as fs:
        new = MemoryBackend(name) if isinstance(name, str) else name
        await replace.replace(fs.volume, fs.volume.roster.conns[0], Connection(new), switch)


@pytest.mark.parametrize("old", ["disowned", "traded", "back with its anchor"])
async def test_a_place_that_has_left_stands_for_no_member(rig, old):
    await fill(rig)
    if old == "traded":
        one, other = rig.disks[:2]
        one.objects, other.objects = other.objects, one.objects
    rig.backends[0].down = old == "back with its anchor"
    await replace_first(rig, "new")
    rig.backends[0].down = False
    with pytest.raises(Error, match="has left the volume already"):
        await replace_first(rig, "another", write=False)


@pytest.mark.parametrize("stop", ["killed at the switch", "no lease"])
async def test_an_old_config_undoes_no_replace_that_awaits_its_commit(rig, stop):
    def kill():
        raise KeyboardInterrupt

    files, new = await fill(rig), MemoryBackend("new")
    before = len(within(rig.disks[1].objects, "leases"))
    rig.disks[0].objects = {}
    if stop == "no lease":
        await replace_first(rig, new, write=False)
    else:
        with pytest.raises(KeyboardInterrupt):
            await replace_first(rig, new, kill, write=False)
    report = await repair(rig, rig.backends)
    assert not rig.disks[0].objects and "has been replaced" in report.backends[0].state
    for place in ("another", rig.disks[0]):
        with pytest.raises(Error, match="has been replaced"):
            await replace_first(rig, place, write=False)
    await replace_first(rig, new, write=False)
    async with rig.open([new, *rig.backends[1:]]) as fs:
        assert await replace.retire(fs.volume, new.location.url) == []
    assert len(within(rig.disks[1].objects, "leases")) == before
    await assert_holds(rig, files, [new, *rig.backends[3:]])


async def test_an_old_config_undoes_no_replace_whose_commit_it_cannot_read(autojump_clock):
    rig, new = await Rig(3).create(threshold=2), MemoryBackend("new")
    await fill(rig, count=2)
    rig.backends[2].down = True
    async with rig.open() as fs:
        await replace.replace(fs.volume, fs.volume.roster.conns[0], Connection(new), lambda: None)
        assert await replace.retire(fs.volume, new.location.url)
    rig.backends[2].down = False
    await repair(rig, rig.backends)
    assert not within(rig.disks[0].objects, "anchors")


async def test_repair_from_an_old_config_gives_up_no_commit_that_needs_the_new_place(
    autojump_clock,
):
    rig, new = await Rig(4).create(threshold=3), MemoryBackend("new")
    files = await fill(rig, count=2)
    rig.backends[2].down = True
    async with rig.open() as fs:
        await replace.replace(fs.volume, fs.volume.roster.conns[0], Connection(new), lambda: None)
        await put(fs, b"later", b"acknowledged")
    rig.backends[2].down = False
    report, _ = await run_fsck(rig)
    assert report.unreadable_commits
    await assert_holds(rig, files | {"/later": b"acknowledged"}, [new, *rig.backends[1:]])


async def test_an_old_config_does_not_write_to_a_place_that_left_with_its_anchor(
    rig, autojump_clock
):
    files, new = await fill(rig, count=2), MemoryBackend("new")
    rig.backends[0].down = True
    await replace_first(rig, new)
    rig.backends[0].down, before = False, within(rig.disks[0].objects, "data")
    for seed in (1, 2, 3):
        await fill(rig, seed, count=2)
    assert within(rig.disks[0].objects, "data") == before
    await assert_holds(rig, files, [new, *rig.backends[3:]])


@pytest.mark.parametrize("write", [False, True])
async def test_a_member_can_be_brought_back_to_the_place_that_it_left(rig, write, autojump_clock):
    files, new, old = await fill(rig, count=2), MemoryBackend("new"), rig.backends[0]
    await replace_first(rig, new)
    await replace_first(rig, old, backends=[new, *rig.backends[1:]], write=write)
    async with rig.open() as fs:
        assert await replace.retire(fs.volume, old.location.url) == []
    await assert_holds(rig, files, rig.backends[:3])


async def test_repair_mends_an_anchor_that_is_anothers_beside_a_later_one_of_its_own(rig):
    await fill(rig)
    (name,) = within(rig.disks[1].objects, "anchors")
    async with rig.open() as fs:
        state = fs.volume._state
        (coding,) = state.shape.codings
        coding = structs.replace(coding, generation=resharing.next_generation(state))
        await resharing.deal(state, coding, dict(state.roster.holders))
    own, rig.disks[1].objects[name] = rig.disks[1].objects[name], rig.disks[2].objects[name]
    assert (await repair(rig, rig.backends)).outcome == REPAIRED
    assert rig.disks[1].objects[name] == own


async def test_an_emptied_disk_that_has_traded_places_is_not_given_the_others_shares(rig):
    files, (first, second) = await fill(rig), rig.disks[:2]
    own = set(within(second.objects, "data"))
    first.objects, second.objects = {}, first.objects
    report = await repair(rig, rig.backends)
    assert not first.objects and report.outcome == DAMAGED
    assert all("put each disk back" in row.state for row in report.backends[:2])
    first.objects, second.objects = second.objects, first.objects
    assert (await repair(rig, rig.backends)).outcome == REPAIRED
    assert set(within(second.objects, "data")) == own
    await assert_holds(rig, files, rig.backends[:3])


async def test_no_copy_is_made_of_a_member_whose_disk_lies_at_anothers_place(rig):
    files, (first, second) = await fill(rig), rig.disks[:2]
    first.objects, second.objects = {}, first.objects
    with pytest.raises(Error, match="may have traded places with b1"):
        await replace_first(rig, "new", write=False)
    new = MemoryBackend("new")
    async with rig.open(write=False) as fs:
        await replace.replace(fs.volume, fs.volume.roster.conns[1], Connection(new), lambda: None)
    backends = [first, new, *rig.backends[2:]]
    assert (await repair(rig, backends)).outcome == REPAIRED
    await assert_holds(rig, files, backends[:3])


async def test_a_mount_that_cannot_write_leaves_no_lease_on_a_misplaced_disk(rig):
    await fill(rig)
    first, second = rig.disks[:2]
    first.objects, second.objects = {}, first.objects
    before = everything(rig)
    async with rig.open() as fs:
        assert not fs.volume.writable
    assert everything(rig) == before
