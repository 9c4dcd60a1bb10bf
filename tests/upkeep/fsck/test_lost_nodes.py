"""A lost node harms only what it held, and repair brings it back where that can be proven."""

from bisect import bisect_right
from unittest.mock import patch

import pytest

from keylessfs import schemes
from keylessfs.backends import BackendError
from keylessfs.backends.memory import MemoryBackend
from keylessfs.fs.records import ENTRY, EXTENT, NUMBERED, ROOT, UNFINISHED, key, span
from keylessfs.progress import silent
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Unreadable
from keylessfs.store.records import DATA, Kind, ObjectRef, decode
from keylessfs.upkeep import requests
from keylessfs.upkeep.fsck.report import CLEAN, DAMAGED, REPAIRED
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import replace, reshape
from keylessfs.volume.errors import Unfolded
from keylessfs.volume.records import pack_key
from keylessfs.volume.tree.node import Node
from tests.memory import OWNER, Rig, get, put
from tests.salvaging import files_of, readable
from tests.upkeep.fsck.deep_volume import FOLDER, TINY, grow, tiny_rig
from tests.upkeep.rigging import check, lose, run_fsck


async def sixty_files():
    rig = await tiny_rig()
    async with rig.open() as fs:
        folder, _ = await fs.create(ROOT, b"many", FOLDER, OWNER)
        pieces = await put(fs, b"pieces", b"")
        for at in range(60):
            await fs.write(pieces, at * 20, b"%10d" % at)
            await put(fs, b"%d" % at, b"file %d" % at, folder)
        await fs.volume.maintenance.create_snapshot("good")
        return rig, folder, pieces, await files_of(fs)


async def lose_leaf_of(rig, stored):
    """Store a leaf again, in a pack of its own, and lose that pack."""
    async with rig.open() as fs:
        state, secret = fs.volume._state, fs.volume.store.secret
        writer, files, lost = state.writer, fs.volume.files, []

        async def rewritten(node):
            at = max(0, bisect_right(node.keys, stored) - 1)
            child = await files.nodes.load(node.values[at])
            pointer, _ = await writer.save_file_node(
                await rewritten(child) if child.level else child
            )
            if not child.level:
                lost.append(writer.packer.number)
                writer.packer.seal()
            return Node(node.level, node.keys, [*node.values[:at], pointer, *node.values[at + 1 :]])

        files.root = await rewritten(files.root)
        await fs.volume.maintenance.checkpoint()
        pack = await fs.volume.pack(*lost)
    lose(rig, secret, pack.ref.id)


@pytest.mark.parametrize("kind", [ENTRY, EXTENT])
async def test_repair_takes_a_lost_node_from_a_tree_that_proves_what_it_held(kind):
    rig, folder, pieces, files = await sixty_files()
    inside = NUMBERED.pack(folder, ENTRY, 30) if kind == ENTRY else NUMBERED.pack(pieces, kind, 600)
    await lose_leaf_of(rig, inside)
    assert (await check(rig)).lost
    report, _ = await run_fsck(rig)
    assert report.outcome == REPAIRED and (await check(rig)).outcome == CLEAN
    async with rig.open() as fs:
        assert await files_of(fs) == files


async def test_repair_takes_no_extents_from_before_the_file_changed():
    rig, _, pieces, _ = await sixty_files()
    async with rig.open() as fs:
        await fs.write(pieces, 600, b"newer data")
    await lose_leaf_of(rig, NUMBERED.pack(pieces, EXTENT, 600))
    for _ in range(3):
        async with rig.open() as fs:
            await fs.volume.maintenance.checkpoint()  # until only the snapshot has another version
    report, _ = await run_fsck(rig)
    assert (report.outcome, report.lost) == (DAMAGED, ["/pieces"])
    report, _ = await run_fsck(rig, salvage=True)
    assert [loss.path for loss in report.given_up] == ["/pieces"]
    async with rig.open() as fs:
        left = await get(fs, b"/pieces.damaged")
        assert left[600:610] == bytes(10) and left.endswith(b"59")
        assert not await fs.lookup(ROOT, b"pieces")


async def test_repair_takes_the_entries_of_a_lost_catalog_leaf_from_an_older_commit():
    deep = await grow()
    async with deep.rig.open() as fs:
        catalog = fs.volume._state.view.catalog
        catalog.put(pack_key(0), await fs.run(catalog.get, pack_key(0)))
        await fs.volume.maintenance.checkpoint()
        node = catalog.root
        while node.level > 1:
            node = await catalog.nodes.load(node.values[0])
    lose(deep.rig, deep.secret, decode(node.values[0], ObjectRef).id)
    assert (await check(deep.rig)).lost
    report, _ = await run_fsck(deep.rig)
    assert report.outcome == REPAIRED and (await check(deep.rig)).outcome == CLEAN
    async with deep.rig.open() as fs:
        assert await files_of(fs) == deep.trees[None]


async def test_new_files_are_stored_and_a_lost_one_is_deleted_though_the_last_leaf_is_lost():
    rig, folder, _, files = await sixty_files()
    async with rig.open(write=False) as fs:
        last, _ = await fs.resolve(b"/many/59")
    await lose_leaf_of(rig, key(last, EXTENT))
    for name in (b"new", b"newer"):
        async with rig.open() as fs:
            await put(fs, name, name)
            await fs.sync()
    async with rig.open() as fs:
        assert await get(fs, b"/new") == b"new" and await get(fs, b"/newer") == b"newer"
        with pytest.raises(Unreadable):
            await get(fs, b"/many/59")
        await fs.unlink(folder, b"59")
    async with rig.open() as fs:
        assert await fs.lookup(folder, b"59") is None
        assert len(await readable(fs, files)) > 50


async def test_salvage_ends_the_deletion_of_a_file_whose_records_are_lost():
    rig, _, _, _ = await sixty_files()
    async with rig.open() as fs:
        vanished = fs.volume.usage.next_inode
        fs.volume.usage.next_inode += 1
        fs.inodes.mark_unfinished(vanished, True)
        folder, _ = await fs.resolve(b"/many")
    await lose_leaf_of(rig, NUMBERED.pack(folder, ENTRY, 30))
    assert (await run_fsck(rig, salvage=True))[0].outcome == REPAIRED
    async with rig.open(write=False) as fs:
        assert await fs.run(fs.volume.files.scan, *span(0, UNFINISHED), 1) == []


async def test_a_write_that_could_not_be_read_back_is_refused():
    rig = await tiny_rig()
    async with rig.open() as fs:
        pieces = await put(fs, b"pieces", b"")
        for at in range(60):
            await fs.write(pieces, at * 20, b"%10d" % at)
    await lose_leaf_of(rig, NUMBERED.pack(pieces, EXTENT, 1190))
    async with rig.open() as fs:
        # The end of the extent before it is known, as it is when the journal has it.
        fs.volume.files.put(NUMBERED.pack(pieces, EXTENT, 5000), None)
        with pytest.raises(Unreadable):
            await fs.write(pieces, 5000, b"beyond the end")


async def test_changes_to_a_lost_node_are_kept_and_a_whole_snapshot_still_restores():
    rig, folder, _, files = await sixty_files()
    await lose_leaf_of(rig, NUMBERED.pack(folder, ENTRY, 30))
    async with rig.open() as fs:
        await fs.rename(folder, b"27", folder, b"renamed")
    async with rig.open() as fs:
        assert await get(fs, b"/many/renamed") == b"file 27"
        with pytest.raises(Unfolded):
            await fs.volume.maintenance.create_snapshot("incomplete")
        done = await requests.RestoreSnapshot("good").perform(fs, silent)
    async with rig.open() as fs:
        assert await files_of(fs) == files
    async with rig.open(write=False, snapshot=done.notes[0].split()[-1]) as fs:
        assert await get(fs, b"/many/renamed") == b"file 27"


async def test_repair_keeps_the_newest_commit_while_a_backend_lists_but_fails_to_read(
    autojump_clock,
):
    rig = await Rig(sizes=TINY).create("compact", 4)
    for sitting in range(8):
        async with rig.open(rig.backends[:4] if sitting else None) as fs:
            await put(fs, b"%d" % sitting, b"acknowledged")
    async with rig.open() as fs:  # the last backend gets this commit, and has not caught up
        await fs.volume.maintenance.checkpoint()
    lose(rig, fs.volume.store.secret, fs.volume.chain[-1], 1)
    with patch.object(rig.disks[0], "get", failing_for_data(rig.disks[0].get)):
        report, _ = await run_fsck(rig)
        assert report.outcome == DAMAGED and report.unreadable_commits
    async with rig.open(write=False) as fs:
        assert await get(fs, b"/7") == b"acknowledged"


def failing_for_data(get):
    async def failing(name, *arguments):
        if name.startswith(DATA):
            raise BackendError("input/output error")
        return await get(name, *arguments)

    return failing


async def with_lost_objects():
    deep = await grow()
    async with deep.rig.open() as fs:
        await gc.collect(fs)
        number, _ = await fs.resolve(b"/new0")
        extents, _ = await fs.run(fs.extents.within, number, 0, 1)
        pack = await fs.volume.pack(extents[0][1].pack)
    lose(deep.rig, deep.secret, pack.ref.id, 3)
    async with deep.rig.open(write=False) as fs:
        before = await readable(fs, deep.trees[None])
    assert before and before != deep.trees[None]
    return deep, before


async def test_replace_moves_all_that_is_not_lost(autojump_clock):
    deep, before = await with_lost_objects()
    rig, new = deep.rig, MemoryBackend("new")
    async with rig.open() as fs:
        old = next(x for x in fs.volume.roster.conns if x.name.endswith("b0"))
        assert await replace.replace(fs.volume, old, Connection(new), lambda: None) == 1
    rig.disks[0] = rig.backends[0] = new
    async with rig.open(write=False) as fs:
        assert await readable(fs, before) == before
    assert (await run_fsck(rig, salvage=True))[0].outcome == REPAIRED


async def test_reshape_moves_all_that_is_not_lost_and_ends_after_a_salvage(autojump_clock):
    deep, before = await with_lost_objects()
    rig, scheme = deep.rig, schemes.create("compact", 5, 4)
    async with rig.open() as fs:
        with pytest.raises(Unreadable, match="--salvage"):
            await reshape.reshape(fs.volume, scheme, UserKeys())
        layouts = [
            x.layout async for x in fs.volume.objects(fs.volume.catalog()) if x.id.kind is Kind.PACK
        ]
        assert layouts.count(min(layouts)) == 1 < len(layouts)
    assert (await run_fsck(rig, salvage=True))[0].outcome == REPAIRED
    async with rig.open() as fs:
        await reshape.reshape(fs.volume, scheme, UserKeys())
        assert len(fs.volume.shape.codings) == 1 and await readable(fs, before) == before
    assert (await check(rig)).outcome == CLEAN
