"""What is looked for here is looked for in the plaintext of every object on the backends."""

import random
import re
from contextlib import suppress
from dataclasses import replace

import pytest
import zstandard

from keylessfs import schemes
from keylessfs.fs.attributes import Change
from keylessfs.fs.records import ROOT
from keylessfs.store.codec import UserKeys
from keylessfs.store.parcels import get_parcel, list_folder
from keylessfs.store.records import COMMITS, DATA
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import reshape
from keylessfs.volume import catalog
from tests.fs.dedup.copies import extents, hints
from tests.memory import SMALL, Rig, put
from tests.upkeep.rigging import assert_holds, check

SECRET = b"\x01s3cr\xe9t"


def expanded(data):
    parts = [data]
    for frame in re.finditer(re.escape(zstandard.FRAME_HEADER), data):
        with suppress(zstandard.ZstdError):  # half a frame, at the edge of a granule
            inner = zstandard.ZstdDecompressor().decompressobj().decompress(data[frame.start() :])
            parts.append(inner if inner in data else expanded(inner))
    return b"".join(parts)


async def plaintext(rig):
    async with rig.open(write=False) as fs:
        store, parts = fs.volume.store, []
        refs = [ref async for ref in catalog.objects(fs.volume.catalog())]
        assert {*(await list_folder(store.roster, DATA, 5)).objects} == {ref.id for ref in refs}
        for ref in refs:
            parts.append(await store.read(ref, 0, store.codec_of(ref).payload_size(ref.size)))
        listing = await list_folder(store.roster, COMMITS, 5)
        for each in listing.objects:
            parcel = await get_parcel(store, each, listing, layouts=fs.volume.shape.layouts)
            parts.append(parcel.content())
    return b"".join(expanded(bytes(part)) for part in parts)


def noise(size):
    return random.Random(size).randbytes(size)


async def cut_within_a_frame(fs):
    number = await put(fs, b"file", b"0123456789" + SECRET * 18_000)
    await fs.change(number, Change(size=10))
    return {"/file": b"0123456789"}


async def overwritten_within_a_frame(fs):
    text = b"lorem ipsum " * 500
    await fs.write(await put(fs, b"file", text + SECRET + text), len(text), b"-" * len(SECRET))
    return {"/file": text + b"-" * len(SECRET) + text}


async def cut_within_a_granule(fs):
    number = await put(fs, b"file", noise(100_001) + SECRET)
    await fs.change(number, Change(size=100_001))
    return {"/file": noise(100_001)}


async def a_name_and_an_attribute(fs):
    await put(fs, SECRET, b"")
    files = {f"/{number}": noise(number + 1) for number in range(40)}
    for path, data in files.items():
        number = await put(fs, path[1:].encode(), data)
    await fs.set_xattr(number, b"user.note", SECRET)
    await fs.volume.maintenance.checkpoint()
    await fs.set_xattr(number, b"user.note", None)
    await fs.unlink(ROOT, SECRET)
    return files


async def in_the_tail_of_a_commit(fs):
    await fs.volume.maintenance.checkpoint()
    await put(fs, b"kept", noise(100))
    await put(fs, b"file", SECRET)
    await fs.sync()
    await fs.unlink(ROOT, b"file")
    return {"/kept": noise(100)}


@pytest.mark.parametrize(
    "deletion",
    [
        cut_within_a_frame,
        overwritten_within_a_frame,
        cut_within_a_granule,
        a_name_and_an_attribute,
        in_the_tail_of_a_commit,
    ],
)
async def test_a_purge_leaves_no_deleted_byte_where_gc_does(rig, deletion):
    async with rig.open() as fs:
        files = await deletion(fs)
        await fs.reaper.drain()
        await snapshots.create(fs.volume, "after")
        await gc.collect(fs, waste=1)
    assert SECRET in await plaintext(rig)
    async with rig.open() as fs:
        assert not (await gc.collect(fs, purge=True)).notes
    assert SECRET not in await plaintext(rig)
    await assert_holds(rig, files)
    await assert_holds(rig, files, snapshot="after")
    assert (await check(rig)).outcome == CLEAN


async def test_nor_a_fingerprint_or_a_seal_of_deleted_data(rig):
    async with rig.open() as fs:
        await put(fs, b"kept", noise(50_000))
        number = await put(fs, b"file", noise(100_000))
        await fs.volume.maintenance.checkpoint()
        gone = [x for x in await hints(fs) if x.number == number]
        traces = [value.to_bytes(4) for x in gone for value in (x.fingerprint, x.checksum)]
        traces += [x.seal[8:] for x in await extents(fs, number)]
        await fs.unlink(ROOT, b"file")
        await fs.reaper.drain()
        await snapshots.create(fs.volume, "after")
    before = await plaintext(rig)
    assert gone and all(trace in before for trace in traces)
    async with rig.open() as fs:
        assert not (await gc.collect(fs, purge=True)).notes
    after = await plaintext(rig)
    # Four bytes may turn up by chance in what is left, though hardly twice.
    assert sum(trace in after for trace in traces) <= 1 < len(gone)
    assert not any(trace in after for trace in traces if len(trace) > 4)
    await assert_holds(rig, {"/kept": noise(50_000)}, snapshot="after")


async def test_it_goes_in_rounds_where_the_copies_do_not_fit_at_once():
    rig, files = await Rig(sizes=replace(SMALL, node=4096)).create(), {}
    async with rig.open() as fs:
        for size in range(60_000, 60_020):
            number = await put(fs, b"%d" % size, noise(size) + SECRET)
            await fs.change(number, Change(size=size))
            files[f"/{size}"] = noise(size)
    for disk in rig.disks:
        disk.capacity = rig.stored() // 5 + 200_000
    async with rig.open() as fs:
        assert not (await gc.collect(fs, purge=True)).notes
    assert SECRET not in await plaintext(rig)
    await assert_holds(rig, files)


async def test_it_names_the_snapshot_and_the_open_file_that_hold_some_back(rig):
    async with rig.open() as fs:
        await put(fs, b"old", noise(1234))
        await snapshots.create(fs.volume, "monday")
        await fs.unlink(ROOT, b"old")
        await fs.open(await put(fs, b"open", SECRET))
        await fs.unlink(ROOT, b"open")
        snapshot, still_open = (await gc.collect(fs, purge=True)).notes
    assert "'monday'" in snapshot and "1,234 bytes" in snapshot and "open" in still_open


async def test_it_names_a_backend_that_is_away(rig, autojump_clock):
    async with rig.open() as fs:
        await cut_within_a_frame(fs)
    rig.backends[2].down = True
    async with rig.open() as fs:
        notes = " ".join((await gc.collect(fs, purge=True)).notes)
    assert "b2 could not be swept, and may still hold deleted data" in notes
    assert "packs with deleted bytes were left" in notes and "older commits are kept" in notes


async def test_it_says_that_an_unfinished_reshape_keeps_deleted_data(rig, autojump_clock):
    async with rig.open() as fs:
        volume = fs.volume
        await put(fs, b"old", SECRET)
        await volume.maintenance.checkpoint()
        scheme = schemes.create("compact", 5, 4)
        await volume.maintenance.begin_layout(scheme, UserKeys(), volume.codec.layout.members, [])
        await fs.unlink(ROOT, b"old")
        assert "Finish the reshape" in " ".join((await gc.collect(fs, purge=True)).notes)
        await reshape.reshape(volume, scheme, UserKeys())
        assert (await gc.collect(fs, purge=True)).notes == []
