"""The index is bounded, may be lost, and keeps nothing alive; gc keeps what is shared."""

import dataclasses

import pytest
import trio

from keylessfs.fs.attributes import Change
from keylessfs.fs.dedup import pruning, segments
from keylessfs.fs.records import ROOT
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.gc import collection as gc
from tests.fs.dedup.copies import NOISE, TEXT, copy, cost, extents, hints, shares_of
from tests.memory import SMALL, Rig, get


def small(number):
    return NOISE[1000 * number :][:1000]


async def test_a_full_index_forgets_the_oldest(autojump_clock):
    rig = await Rig(sizes=dataclasses.replace(SMALL, segments=3)).create()
    async with rig.open() as fs:
        for number in range(100):
            await copy(fs, b"%d" % number, small(number))
    async with rig.open() as fs:
        assert len(await hints(fs)) <= 4 * SMALL.segment
        assert await cost(fs, b"recent", small(70)) == 0
        assert await cost(fs, b"old", small(0)) == 1000


async def test_a_malformed_index_only_costs_uploads(rig, autojump_clock):
    async with rig.open() as fs:
        await copy(fs, b"first", NOISE)
    async with rig.open() as fs:
        for number in await segments.listed(fs.volume):
            segments.write(fs.volume, number, NOISE[: 5 * segments.HINT_SIZE + number])
        assert await cost(fs, b"second", NOISE) == len(NOISE)
        await gc.collect(fs, purge=True)
        assert await cost(fs, b"third", NOISE) == 0


async def test_gc_lets_go_of_a_lost_pack_that_only_the_index_needs(rig, autojump_clock):
    async with rig.open() as fs:
        await copy(fs, b"first", NOISE)
        shares = await shares_of(rig, fs, 0)
        assert len(await hints(fs)) > SMALL.segment
    for disk, name in shares:
        del disk.objects[name]
    async with rig.open() as fs:
        await copy(fs, b"second", NOISE)
        await fs.unlink(ROOT, b"first")
        await gc.collect(fs)
        assert (await fsck.check(fs.volume)).outcome == CLEAN
        assert await get(fs, b"second") == NOISE


async def test_gc_drops_the_hints_once_most_are_stale(rig, autojump_clock):
    async with rig.open() as fs:
        for number in range(60):
            await copy(fs, b"%d" % number, small(number))
        for number in range(1, 60):
            await fs.unlink(ROOT, b"%d" % number)
        await gc.collect(fs)
        assert len(await hints(fs)) == 1
        assert await cost(fs, b"again", small(0)) == 0


async def test_a_gc_that_has_written_nothing_drops_stale_hints_too(rig, autojump_clock):
    async with rig.open() as fs:
        for number in range(60):
            await copy(fs, b"%d" % number, small(number))
        for number in range(1, 60):
            await fs.unlink(ROOT, b"%d" % number)
    async with rig.open() as fs:
        await gc.collect(fs)
        assert len(await hints(fs)) == 1


@pytest.mark.parametrize("data", [NOISE, TEXT], ids=["noise", "text"])
@pytest.mark.parametrize("purge", [False, True])
async def test_gc_keeps_shared_bytes_alive_shared_and_findable(rig, data, purge, autojump_clock):
    parts = [data[at : at + 20_000] for at in range(0, 200_000, 20_000)]
    async with rig.open() as fs:
        for number, part in enumerate(parts):
            for name in b"first", b"second", b"third":
                await copy(fs, b"%s %d" % (name, number), part)
            await copy(fs, b"junk %d" % number, NOISE[-3000 * (number + 1) :][:3000])
            await fs.volume._state.writer.checkpoint()
        for number in range(len(parts)):
            await fs.unlink(ROOT, b"first %d" % number)
            await fs.unlink(ROOT, b"junk %d" % number)
        await snapshots.create(fs.volume, "then")
        before = rig.stored()
        await gc.collect(fs, purge=purge)
        assert rig.stored() < before
    async with rig.open() as fs:
        for number, part in enumerate(parts):
            names = b"second %d" % number, b"third %d" % number
            one, other = [await extents(fs, (await fs.resolve(x))[0]) for x in names]
            assert [(x.pack, x.offset) for x in one] == [(x.pack, x.offset) for x in other]
            assert await get(fs, names[0]) == await get(fs, names[1]) == part
            assert await cost(fs, b"fourth %d" % number, part) == 0
        assert (await fsck.check(fs.volume)).outcome == CLEAN
    async with rig.open(write=False, snapshot="then") as fs:
        assert await get(fs, b"third 4") == parts[4]


async def test_a_purge_leaves_no_hint_or_seal_of_what_is_gone(rig, autojump_clock):
    async with rig.open() as fs:
        names = b"kept", b"deleted", b"cut", b"patched", b"rewritten"
        kept, _, cut, patched, rewritten = [
            await copy(fs, name, small(number)) for number, name in enumerate(names)
        ]
        seals = {x.seal for x in await extents(fs)} - {x.seal for x in await extents(fs, kept)}
        await fs.volume._state.writer.checkpoint()
        before = await hints(fs)
        await fs.unlink(ROOT, b"deleted")
        await fs.change(cut, Change(size=500))
        await fs.write(patched, 10, b"patch")
        await fs.write(rewritten, 0, NOISE[-1000:])
    async with rig.open(deduplication=False) as fs:
        await gc.collect(fs, purge=True)
        assert len(before) == 5 and await hints(fs) == before[:1]
        assert len(seals) == 4 and not seals & {x.seal for x in await extents(fs)}


async def test_nor_does_a_snapshot_keep_such_hints_or_miss_them(rig, autojump_clock):
    async with rig.open() as fs:
        await copy(fs, b"kept", NOISE[:100_000])
        await copy(fs, b"deleted", NOISE[100_000:200_000])
        await fs.unlink(ROOT, b"deleted")
        await fs.reaper.drain()
        await snapshots.create(fs.volume, "then")
        assert len({hint.number for hint in await hints(fs)}) == 2
        assert not (await gc.collect(fs, purge=True)).notes
        assert (await fsck.check(fs.volume)).outcome == CLEAN
        await fs.volume.maintenance.restore_snapshot("then")
    async with rig.open() as fs:
        assert not await hints(fs)
        assert not (await gc.collect(fs)).notes
        assert not await segments.listed(fs.volume)
        assert await get(fs, b"kept") == NOISE[:100_000]
        assert (await fsck.check(fs.volume)).outcome == CLEAN


async def test_a_slow_search_for_stale_hints_takes_no_room(rig, autojump_clock, monkeypatch):
    async def slowly(*arguments, read=segments.read):
        await trio.sleep(100)
        return await read(*arguments)

    async with rig.open() as fs:
        await copy(fs, b"first", NOISE)
        await fs.volume.maintenance.checkpoint()
        before = fs.volume.chain[-1]
        assert len(await segments.listed(fs.volume)) > 1
        monkeypatch.setattr(segments, "read", slowly)
        await pruning.drop_stale(fs.volume, lambda hint: False)
        assert fs.volume.chain[-1] == before and not await segments.listed(fs.volume)
