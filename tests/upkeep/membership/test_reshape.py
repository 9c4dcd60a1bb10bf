"""A reshape removes the backends that the user named, and no others."""

import pytest

from keylessfs import schemes
from keylessfs.backends.memory import MemoryBackend
from keylessfs.backends.wrappers.faults import Faulty
from keylessfs.errors import Error
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.upkeep.membership import replace, reshape
from keylessfs.volume.maintenance import relayout
from tests.damage import within
from tests.upkeep.rigging import assert_holds, fill


async def change(volume, joining=(), leaving=()):
    await volume.roster.revive()
    count = len(reshape.staying_members(volume, leaving)) + len(joining)
    await reshape.reshape(volume, schemes.create("compact", count, 3), UserKeys(), joining, leaving)


@pytest.mark.parametrize("how", ["reshape", "replace", "half a replace"])
async def test_removing_one_that_has_left_does_not_remove_its_successor(rig, autojump_clock, how):
    files, new = await fill(rig, count=3), MemoryBackend("new")
    rig.backends[4].down = True
    async with rig.open() as fs:
        volume, conn = fs.volume, Connection(new)
        if how != "reshape":
            await replace.replace(volume, volume.roster.conns[4], conn, lambda: None)
            if how == "replace":
                await replace.retire(volume)
        else:
            await change(volume, leaving=[volume.roster.conns[4]])
            volume.roster.add(conn)
            await change(volume, joining=[conn])
    rig.backends[4].down = False
    async with rig.open() as fs:  # from a config that knows nothing of all this
        with pytest.raises(Error, match="out of date"):
            await change(fs.volume, leaving=[fs.volume.roster.conns[4]])
    await assert_holds(rig, files, [*rig.backends[:2], new])
    async with rig.open([*rig.backends, new]) as fs:
        await change(fs.volume, leaving=[fs.volume.roster.conns[4]])
    await assert_holds(rig, files, [*rig.backends[:2], new])


@pytest.mark.parametrize("returns", [False, True])
async def test_a_newcomer_that_feigns_absence_does_not_join_twice(
    rig, autojump_clock, monkeypatch, returns
):
    await fill(rig, count=3)
    liar = Faulty(MemoryBackend("new"))

    async def killed(*_):
        raise Error("killed")

    async with rig.open() as fs:
        fs.volume.roster.add(conn := Connection(liar))
        with monkeypatch.context() as patch, pytest.raises(Error, match="killed"):
            patch.setattr(relayout, "complete", killed)
            await change(fs.volume, joining=[conn])
    liar.down = True
    async with rig.open([*rig.backends, liar]) as fs:
        volume, conn = fs.volume, fs.volume.roster.conns[-1]
        liar.down = not returns
        with pytest.raises(Error, match="member already" if returns else "lacks new"):
            await reshape.reshape(volume, schemes.create("compact", 7, 3), UserKeys(), [conn])
        assert list(volume.shape.places.values()).count(conn.url) == 1


async def test_a_member_that_takes_over_the_path_of_one_being_emptied_keeps_its_shares(
    rig, autojump_clock, monkeypatch
):
    files = await fill(rig, count=3)
    staying, leaving = rig.disks[3:]
    delete = leaving.delete

    async def trade_once_disowned(names):
        await delete(names)
        if not within(leaving.objects, "anchors"):
            monkeypatch.undo()
            staying.objects, leaving.objects = leaving.objects, staying.objects

    monkeypatch.setattr(leaving, "delete", trade_once_disowned)
    async with rig.open() as fs:
        await change(fs.volume, leaving=[fs.volume.roster.conns[4]])
        staying.objects, leaving.objects = leaving.objects, staying.objects
    await assert_holds(rig, files, rig.backends[1:4])
