import random
from collections import Counter
from dataclasses import replace

import pytest
import trio

from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.records import EXTENT, NUMBERED, ROOT, parse_extent
from keylessfs.progress import silent
from keylessfs.store.records import Kind, ObjectId, ObjectRef, encode
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.background import open_tended
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.gc.marking import mark
from keylessfs.upkeep.snapshots.diff import diff
from keylessfs.volume import catalog, census
from keylessfs.volume.past import Past
from keylessfs.volume.tree.node_cache import NodeCache
from tests.memory import SMALL, Rig, get, put
from tests.upkeep.rigging import assert_holds, check


async def trickle(fs, numbers):
    """Each file in a pack of its own."""
    files = {f"/{number}": random.Random(number).randbytes(700) for number in numbers}
    for path, data in files.items():
        await put(fs, path[1:].encode(), data)
        await fs.volume.maintenance.checkpoint()
    return files


async def lengths(fs):
    return [pack.length async for pack in catalog.packs(fs.volume.catalog())]


async def test_short_writes_end_up_in_few_packs_that_snapshots_still_share(rig):
    async with rig.open() as fs:
        then = await trickle(fs, range(30))
        await snapshots.create(fs.volume, "then")
        now = then | await trickle(fs, range(30, 40))
        await fs.unlink(ROOT, b"0")
        del now["/0"]
        promised, done = await gc.estimate(fs.volume), await gc.collect(fs)
        assert promised.merged >= 40 and done.merged >= 40
        assert len(left := await lengths(fs)) <= 3 and sum(left) < 1.5 * 40 * 700
        assert not (await gc.collect(fs)).merged
    await assert_holds(rig, now)
    await assert_holds(rig, then, snapshot="then")
    assert (await check(rig)).outcome == CLEAN


async def test_a_mount_merges_unasked_what_earlier_writers_left(rig, autojump_clock):
    async with rig.open() as fs:
        files = await trickle(fs, range(70))
    async with rig.open(opener=open_tended) as fs:
        await trio.sleep(10)
        assert len(await lengths(fs)) < 10
    await assert_holds(rig, files)


async def test_readers_elsewhere_follow_the_files_and_a_snapshot(rig, autojump_clock):
    async with rig.open() as fs:
        files = await trickle(fs, range(20))
        await snapshots.create(fs.volume, "then")
        async with rig.open(write=False) as now, rig.open(write=False, snapshot="then") as then:
            assert (await gc.collect(fs)).merged
            for reader in now, then:
                assert {path: await get(reader, path.encode()) for path in files} == files


async def test_a_snapshot_that_is_being_browsed_stays_open_and_differs_in_nothing(rig):
    async with rig.open() as fs:
        files, changes = await trickle(fs, range(20)), []
        await snapshots.create(fs.volume, "then")
        past = Filesystem(Past(fs.volume, "then", await fs.volume.snapshot("then")))
        assert (await gc.collect(fs)).merged
        assert {path: await get(past, path.encode()) for path in files} == files
        await diff(fs.volume, "then", None, changes.append)
        assert not changes


async def test_what_is_written_during_a_merge_stays(rig, autojump_clock):
    async with rig.open() as fs:
        files = await trickle(fs, range(30))
        for backend in rig.backends:
            backend.delay = 0.01

        async def patch():
            for path, data in files.items():
                await fs.write((await fs.resolve(path.encode()))[0], 100, b"new")
                files[path] = data[:100] + b"new" + data[103:]
                await trio.sleep(0.02)
                await fs.sync()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(patch)
            assert (await gc.collect(fs)).merged
    await assert_holds(rig, files)
    assert (await check(rig)).outcome == CLEAN


async def test_no_node_is_read_more_than_thrice_however_many_packs_and_snapshots(monkeypatch):
    rig = await Rig(sizes=replace(SMALL, packs_a_pass=2, scratch=1024)).create()
    loads, load = Counter(), NodeCache.load

    async def counted(cache, pointer, siblings=()):
        loads[pointer] += cache is fs.volume.files.nodes
        return await load(cache, pointer, siblings)

    async with rig.open() as fs:
        for first in range(0, 60, 4):
            await trickle(fs, range(first, first + 4))
            await snapshots.create(fs.volume, str(first))
        monkeypatch.setattr(NodeCache, "load", counted)
        assert (await gc.collect(fs)).merged
        assert 0 < max(loads.values()) <= 3
        loads.clear()
        await gc.collect(fs)
        assert max(loads.values()) == 1


async def test_a_list_of_objects_that_outgrows_memory_forgets_none(monkeypatch):
    monkeypatch.setattr(census, "_IN_MEMORY", 16)
    ids = [ObjectId(Kind.PACK, 1, x, random.Random(x).randbytes(16)) for x in range(120)]

    async def refs(part):
        for each in part:
            yield ObjectRef(each, 0, 1, b"")

    found = census.Census()
    assert [await found.add(refs(ids[:end])) for end in (10, 70, 100)] == [10, 60, 30]
    assert [each in found for each in ids] == [True] * 100 + [False] * 20


@pytest.mark.parametrize("purge", [False, True])
@pytest.mark.parametrize("alphabet", [range(256), b"abcd"], ids=["raw", "compressed"])
async def test_bytes_that_extents_share_stay_shared_when_their_first_file_is_gone(
    rig, purge, alphabet
):
    data = bytes(random.Random(0).choices(alphabet, k=6000))
    parts = {"/a": [(100, 3000), (100, 3000)], "/b": [(2000, 5000)], "/c": [(200, 300), (0, 5500)]}
    async with rig.open(deduplication=False) as fs:  # whose index would be counted too
        first = await put(fs, b"first", data)
        await fs.volume.maintenance.checkpoint()
        whole = parse_extent(fs.volume.files.get(NUMBERED.pack(first, EXTENT, len(data))))
        assert bool(whole.stored) == (alphabet == b"abcd")
        files = await trickle(fs, range(5))
        for path, runs in parts.items():
            files[path] = b"".join(data[low:high] for low, high in runs)
            number, end = await put(fs, path[1:].encode(), b""), 0
            inode = await fs.stat(number)
            for low, high in runs:
                end += high - low
                key = NUMBERED.pack(number, EXTENT, end)
                fs.volume.files.put(key, encode(whole.part(low, high)))
            inode.size = inode.allocated = end
            fs.volume.usage.bytes += end
            fs.inodes.save(number, inode)
        await fs.unlink(ROOT, b"first")
        await gc.collect(fs, purge=purge)
        assert await fs.volume.pack(whole.pack) is None
        async with mark(fs.volume.freeze(), 1 << 20, silent) as marks:
            lives = [marks.live(number) for number in range(fs.volume.maintenance.next_pack)]
        held = sum(stop - start for x in lives for start, stop in [*x.raw, *x.frames])
        assert held <= 5 * 700 + (whole.stored + 20 if whole.stored else 5500)
    await assert_holds(rig, files)
    assert (await check(rig)).outcome == CLEAN
