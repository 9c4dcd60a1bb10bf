"""A path can come to mean another disk during a command, and that disk keeps its anchors."""

import pytest

from keylessfs import schemes
from keylessfs.backends.memory import MemoryBackend
from keylessfs.errors import Error
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.upkeep.membership import replace, reshape
from keylessfs.volume.maintenance import resharing
from tests.memory import Rig
from tests.upkeep.rigging import assert_holds, everything, fill


def trade(one, other):
    one.backend, other.backend = other.backend, one.backend


async def replace_first(rig, meanwhile, *, write):
    new, pending = MemoryBackend("new"), [meanwhile]

    def progress(*_):
        while pending:
            pending.pop()()

    async with rig.open(write=write) as fs:
        old = fs.volume.roster.conns[0]
        await replace.replace(fs.volume, old, Connection(new), lambda: None, progress)
    return old, new


@pytest.mark.parametrize("write", [False, True])
async def test_replace_spares_another_volumes_disk_at_the_old_path(rig, write, autojump_clock):
    await fill(rig)
    other = await Rig().create()
    before = everything(other)
    old, _ = await replace_first(
        rig, lambda: trade(rig.backends[0], other.backends[0]), write=write
    )
    assert everything(other) == before
    assert not replace.is_disowned(old)


async def test_replace_spares_another_member_at_the_old_path(rig, autojump_clock):
    files = await fill(rig, count=2)
    old, new = await replace_first(rig, lambda: trade(*rig.backends[:2]), write=False)
    await assert_holds(rig, files, [new, *rig.disks[1:3]])
    assert not replace.is_disowned(old)


async def test_refresh_spares_another_volumes_disk(rig, monkeypatch, autojump_clock):
    other, list_commits = await Rig().create(), resharing.list_commits
    before = everything(other)

    async def list_and_trade(volume):
        listing = await list_commits(volume)
        trade(rig.backends[0], other.backends[0])
        return listing

    monkeypatch.setattr(resharing, "list_commits", list_and_trade)
    async with rig.open() as fs:
        with pytest.raises(Error, match="not gone yet"):
            await reshape.refresh(fs.volume)
        assert everything(other) == before


async def test_removing_a_disk_that_traded_places_removes_no_other(rig):
    files = await fill(rig)
    trade(*rig.backends[:2])
    async with rig.open() as fs:
        scheme, leaving = schemes.create("compact", 4, 2), fs.volume.roster.conns[:1]
        await reshape.reshape(fs.volume, scheme, UserKeys(), leaving=leaving)
        assert len(fs.volume.codec.layout.members) == 4
    await assert_holds(rig, files, rig.backends[1:3])


async def test_a_reshape_to_fewer_backends_than_were_asked_for_is_refused(rig):
    await fill(rig)
    async with rig.open() as fs:
        scheme, leaving = schemes.create("compact", 4, 3), fs.volume.roster.conns[:2]
        with pytest.raises(Error, match="would leave 3 backends and not 4"):
            await reshape.reshape(fs.volume, scheme, UserKeys(), leaving=leaving)
        assert len(fs.volume.codec.layout.members) == 5
