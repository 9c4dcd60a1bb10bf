"""Salvage keeps all that older commits and snapshots still have, and passes none off as new."""

import random

import pytest
from msgspec.structs import replace

from keylessfs.fs.directories import EXCHANGE
from keylessfs.fs.records import ENTRY, INODE, ROOT, key
from keylessfs.upkeep.fsck.report import CLEAN, DAMAGED
from tests.fs.checks import after_a_crash
from tests.fs.dedup.test_mending import isolate_leaves
from tests.memory import OWNER, put
from tests.salvaging import files_of, under_their_own_names
from tests.upkeep.fsck.deep_volume import FOLDER, tiny_rig
from tests.upkeep.rigging import check, lose, run_fsck

DATA = random.Random(1).randbytes(3000)


async def salvaged(rig):
    report, warnings = await run_fsck(rig, salvage=True)
    assert report.given_up and not warnings and (await check(rig)).outcome == CLEAN
    async with rig.open(write=False) as fs:
        return await files_of(fs)


async def pad(fs, folder):
    """So that the inodes before and after lie in different leaves."""
    for _ in range(12):
        await put(fs, b"pad%d" % fs.volume.usage.next_inode, b"", folder)


async def test_a_directory_whose_name_is_a_guess_does_not_get_it_as_its_own(autojump_clock):
    rig = await tiny_rig()
    async with rig.open() as fs:
        folders = [(await fs.create(ROOT, x, FOLDER, OWNER))[0] for x in (b"live", b"next")]
        await pad(fs, folders[1])
        for folder, data in zip(folders, (b"first", b"second"), strict=True):
            await put(fs, b"file", data, folder)
        await fs.volume.maintenance.create_snapshot("then")
    async with rig.open() as fs:
        await fs.rename(ROOT, b"live", ROOT, b"next", EXCHANGE)
        truth, secret = await files_of(fs), fs.volume.store.secret
        lost = await isolate_leaves(fs, lambda leaf: leaf.keys[0] <= key(folders[1], INODE))
        await fs.volume.maintenance.checkpoint()  # so that no older commit knows of the exchange
    lose(rig, secret, lost)
    files = await salvaged(rig)
    assert under_their_own_names(files).items() <= truth.items()
    assert {b"first", b"second"} <= set(files.values())


async def test_a_moved_file_that_lost_both_its_record_and_its_name_is_kept(autojump_clock):
    rig = await tiny_rig()
    async with rig.open() as fs:
        await pad(fs, ROOT)
        inbox, _ = await fs.create(ROOT, b"inbox", FOLDER, OWNER)
        await pad(fs, inbox)
        done, _ = await fs.create(ROOT, b"done", FOLDER, OWNER)
        number = await put(fs, b"file", DATA, inbox)
        await fs.volume.maintenance.create_snapshot("then")
    async with rig.open() as fs:
        await fs.rename(inbox, b"file", done, b"file")
        low, high, secret = key(done, ENTRY), key(number, INODE), fs.volume.store.secret
        lost = await isolate_leaves(fs, lambda x: low <= x.keys[-1] and x.keys[0] <= high)
        await fs.volume.maintenance.checkpoint()  # so that no older commit knows of the move
    lose(rig, secret, lost)
    assert DATA in (await salvaged(rig)).values()


@pytest.mark.parametrize("reason", ["mending", "debts"])
async def test_a_repair_that_leaves_damage_keeps_the_commits_that_salvage_draws_on(
    reason, autojump_clock
):
    """Either is a reason for it to commit."""
    rig = await tiny_rig()
    rig.backends[0].down = reason == "debts"
    async with rig.open() as fs:
        if reason == "mending":
            root = await fs.stat(ROOT)
            fs.inodes.save(ROOT, replace(root, links=9))
            await fs.volume.maintenance.create_snapshot("miscounted")
            fs.inodes.save(ROOT, root)
        await pad(fs, ROOT)
        number, secret = await put(fs, b"file", DATA), fs.volume.store.secret
        await pad(fs, ROOT)
        lost = await isolate_leaves(fs, lambda leaf: key(number, INODE) in leaf.keys)
    rig.backends[0].down = False
    lose(rig, secret, lost)
    assert DATA in (await salvaged(after_a_crash(rig))).values()
    report, _ = await run_fsck(rig)
    assert report.outcome == DAMAGED and bool(report.mended) == (reason == "mending")
    assert DATA in (await salvaged(rig)).values()
