"""No backend is ever handed the shares of two members."""

import pytest

from keylessfs.backends.memory import MemoryBackend
from keylessfs.errors import Error
from keylessfs.store.link import Link
from keylessfs.upkeep import fsck, members, replace
from keylessfs.upkeep.report import DAMAGED, REPAIRED
from tests.damage import within
from tests.upkeep.rigging import assert_holds, fill


async def repair(rig, backends):
    async with rig.open(backends, write=False) as fs:
        return await fsck.check(fs.volume, repair=True)


@pytest.mark.parametrize("names", [("moved/b1", "moved/b0"), ("moved/b1", "other")])
async def test_emptied_backends_at_new_paths_are_told_by_name_or_by_elimination(rig, names):
    await fill(rig)
    blank = list(map(MemoryBackend, names))
    assert (await repair(rig, [*blank, *rig.backends[2:]])).outcome == REPAIRED
    for new, old in zip(blank, (rig.disks[1], rig.disks[0]), strict=True):
        assert set(within(new.objects, "data")) == set(within(old.objects, "data"))


async def test_those_that_cannot_be_told_apart_get_nothing_but_can_be_replaced(rig):
    files, blank = await fill(rig), [MemoryBackend("x"), MemoryBackend("y")]
    report = await repair(rig, [*blank, *rig.backends[2:]])
    assert report.outcome == DAMAGED and "replace it" in report.backends[0].state
    assert not any(each.objects for each in blank)
    fresh = [MemoryBackend("one"), MemoryBackend("two")]
    async with rig.open([*blank, *rig.backends[2:]], write=False) as fs:
        for old, new in zip(fs.volume.roster.links[:2], fresh, strict=True):
            await members.to_be_replaced(fs.volume, old)
            await replace.replace(fs.volume, old, Link(new), lambda: None)
    await assert_holds(rig, files, [*fresh, rig.backends[4]])


@pytest.mark.parametrize("folder", ["anchors", "data"])
async def test_a_place_that_holds_a_members_shares_can_take_only_that_members(rig, folder):
    await fill(rig)
    used, held = MemoryBackend("used"), rig.disks[0].objects
    used.objects = {name: held[name] for name in within(held, folder)}
    async with rig.open(write=False) as fs:
        await members.require_unused(fs.volume, Link(used), 0)
        for member in (1, None):
            with pytest.raises(Error, match="holds shares of this volume"):
                await members.require_unused(fs.volume, Link(used), member)
