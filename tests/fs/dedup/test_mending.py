"""fsck gives nothing up for a lost index, and keeps what is shared shared."""

from itertools import pairwise

from keylessfs.fs.dedup import segments
from keylessfs.fs.records import EXTENT, NUMBERED, ROOT, Extent
from keylessfs.store.records import encode
from keylessfs.upkeep.fsck.report import CLEAN, REPAIRED
from keylessfs.upkeep.gc import collection as gc
from keylessfs.volume.records import NODE_POINTER
from keylessfs.volume.tree.btree import walk
from tests.fs.dedup.copies import NOISE, copy, cost, extents, shares_of
from tests.memory import get
from tests.upkeep.fsck.deep_volume import tiny_rig
from tests.upkeep.rigging import assert_holds, check, lose, run_fsck


async def alone_in_a_pack(fs, store):
    """Gives the object that holds what `store` appends, and nothing else."""
    packer = fs.volume._state.writer.packer
    packer.seal()
    number = packer.number
    await store()
    packer.seal()
    return (await fs.volume.pack(number)).ref.id


async def test_a_repair_is_enough_for_a_lost_index(rig, autojump_clock):
    async with rig.open() as fs:
        await copy(fs, b"first", NOISE)
    async with rig.open() as fs:
        index = {x: await segments.read(fs.volume, x) for x in await segments.listed(fs.volume)}

        async def store():
            for number, data in index.items():
                segments.write(fs.volume, number, data)

        lost, secret = await alone_in_a_pack(fs, store), fs.volume.store.secret
        await fs.volume.maintenance.create_snapshot("then")
    lose(rig, secret, lost)
    report, warnings = await run_fsck(rig)
    assert report.outcome == REPAIRED and not (warnings or report.lost or report.given_up)
    assert (await check(rig)).outcome == CLEAN
    async with rig.open() as fs:
        assert await cost(fs, b"second", NOISE) == len(NOISE)
        assert await cost(fs, b"third", NOISE) == 0
        assert not (await gc.collect(fs)).notes
    await assert_holds(rig, dict.fromkeys(["/first", "/second", "/third"], NOISE))
    await assert_holds(rig, {"/first": NOISE}, snapshot="then")
    assert (await check(rig)).outcome == CLEAN


async def isolate_leaves(fs, wanted):
    """Store the chosen leaves under a root of one level in a pack of their own."""
    writer, tree = fs.volume._state.writer, fs.volume.files
    await writer.checkpoint()
    leaves = [x async for x in walk(tree.root, tree.nodes, lambda _: True)]
    root = type(tree.root)(1, [x.keys[0] for x in leaves], [b""] * len(leaves))

    async def store(chosen):
        for at, leaf in enumerate(leaves):
            if wanted(leaf) == chosen:
                root.values[at], _ = await writer.save_file_node(leaf)

    await store(False)
    lost = await alone_in_a_pack(fs, lambda: store(True))
    assert any(NODE_POINTER.unpack(x)[0] == lost.number for x in root.values)
    tree.reset(root, tree.ceiling)
    await writer.checkpoint()
    return lost


async def test_and_for_a_lost_leaf_that_lists_only_the_index(autojump_clock):
    rig, data = await tiny_rig(), NOISE[:5000]
    async with rig.open() as fs:
        await copy(fs, b"first", data)
        await fs.volume.maintenance.checkpoint()
        segment = await segments.read(fs.volume, 0)
        for number in range(1, 40):
            segments.write(fs.volume, number, segment)
        lost = await isolate_leaves(fs, lambda leaf: not any(leaf.keys[-1][:8]))
        secret = fs.volume.store.secret
    lose(rig, secret, lost)
    async with rig.open() as fs:
        await copy(fs, b"second", data)
    report, _ = await run_fsck(rig)
    assert report.outcome == REPAIRED and not (report.lost or report.given_up)
    async with rig.open() as fs:
        await copy(fs, b"third", data)
        assert await cost(fs, b"fourth", data) == 0
        assert not (await gc.collect(fs)).notes
    await assert_holds(rig, dict.fromkeys(["/first", "/second", "/third", "/fourth"], data))
    assert (await check(rig)).outcome == CLEAN


async def test_what_is_saved_from_a_broken_pack_stays_shared_and_findable(rig, autojump_clock):
    data = NOISE[:1000]
    async with rig.open() as fs:
        first, second = await copy(fs, b"first", data), await copy(fs, b"second", data)
        await copy(fs, b"junk", NOISE[1000:])
        shares, before = await shares_of(rig, fs, first), await extents(fs, second)
        await fs.unlink(ROOT, b"junk")
    for disk, name in shares:
        disk.objects[name] = disk.objects[name][:-1] + bytes([disk.objects[name][-1] ^ 1])
    report, _ = await run_fsck(rig)
    assert report.outcome == REPAIRED
    async with rig.open() as fs:
        (one,), (other,) = await extents(fs, first), await extents(fs, second)
        assert one.pack == other.pack != before[0].pack and one.offset == other.offset
        assert (other.seal, other.shared_at) == (before[0].seal, before[0].shared_at)
        assert await cost(fs, b"third", data) == 0
        assert await get(fs, b"third") == data


async def test_a_snapshot_that_divides_the_same_bytes_otherwise_spoils_no_file(autojump_clock):
    rig, data = await tiny_rig(), NOISE[:4000]

    def divide(ends):
        for start, end in pairwise([0, *ends]):
            part = Extent(end - start, whole.pack, whole.offset + start)
            fs.volume.files.put(NUMBERED.pack(number, EXTENT, end), encode(part))

    def in_the_middle(leaf):
        return NUMBERED.pack(number, EXTENT, 2000) in leaf.keys

    async with rig.open(deduplication=False) as fs:
        number = await copy(fs, b"file", data)
        (whole,) = await extents(fs, number)
        older, newer = range(50, len(data), 100), range(100, len(data) + 1, 100)
        divide([*older, len(data)])
        await fs.volume.maintenance.create_snapshot("then")
        for end in older:
            fs.volume.files.put(NUMBERED.pack(number, EXTENT, end), None)
        divide(newer)
        lost, secret = await isolate_leaves(fs, in_the_middle), fs.volume.store.secret
    lose(rig, secret, lost)
    report, _ = await run_fsck(rig, salvage=True)
    assert report.outcome == REPAIRED and not report.given_up  # an older commit has the leaf
    await assert_holds(rig, {"/file": data})
    assert (await check(rig)).outcome == CLEAN
