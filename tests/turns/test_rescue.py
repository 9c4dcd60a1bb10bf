"""A mount that has lost its turn lets go of nothing that it had accepted."""

import random

import pytest
import trio

from keylessfs import schemes
from keylessfs.progress import silent
from keylessfs.store.codec import UserKeys
from keylessfs.store.records import COMMITS
from keylessfs.upkeep.fsck import fork_rescue
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import reshape
from tests import memory
from tests.memory import Rig
from tests.simulation.ledger import files_in


async def rescued(rig):
    async with rig.open(write=False) as fs:
        files = await files_in(fs)
    return {x.rpartition(b"/")[2]: y for x, y in files.items() if x.startswith(b"lost+found/")}


@pytest.mark.parametrize("unsaved", [False, True])
async def test_stored_changes_that_the_next_writer_did_not_see_stay_a_fork(
    autojump_clock, rig, laptop, desktop, unsaved
):
    async with laptop.mounted() as one:
        before = [set(disk.objects) for disk in rig.disks]
        with await one.changing() as fs:
            await memory.put(fs, b"stored", b"acknowledged")
            await trio.sleep(0.1)
            await one.fsync(one.losses)
            laptop.cut_off()
            if unsaved:
                await trio.sleep(1)
                await memory.put(fs, b"unsaved", b"accepted")
            late = []
            for disk, old in zip(rig.disks, before, strict=True):
                late.append({x: disk.objects[x] for x in disk.objects.keys() - old if COMMITS in x})
                await disk.delete(list(late[-1]))
            async with Rig.open(desktop, steal=True) as theirs:
                await memory.put(theirs, b"theirs", b"meanwhile")
            for disk, shares in zip(rig.disks, late, strict=True):
                for name, share in shares.items():
                    await disk.put(name, share)
            laptop.reconnect()
            await trio.sleep(20)
        await trio.sleep(60)
    async with rig.open() as fs:
        await gc.collect(fs)
        await fork_rescue.rescue(fs, silent)
    files = await rescued(rig)
    assert files.get(b"stored") == b"acknowledged"
    assert files.get(b"unsaved") == (b"accepted" if unsaved else None)


@pytest.mark.parametrize("size", [100, 90_000])
async def test_changes_are_copied_whole_though_the_volume_was_reshaped_meanwhile(
    autojump_clock, rig, laptop, desktop, size
):
    old, new = random.Random(1).randbytes(50_000), random.Random(2).randbytes(size)
    async with rig.open() as fs:
        number = await memory.put(fs, b"old", old)
    async with laptop.mounted() as one:
        with await one.changing() as fs:
            await memory.put(fs, b"new", new)
            await fs.write(number, 0, b"changed")
            laptop.cut_off()
        async with Rig.open(desktop, turns=True) as theirs:
            await reshape.reshape(theirs.volume, schemes.create("perfect", 3), UserKeys())
        laptop.reconnect()
        await trio.sleep(400)
    assert await rescued(rig) == {b"new": new, b"old": b"changed" + old[7:]}
