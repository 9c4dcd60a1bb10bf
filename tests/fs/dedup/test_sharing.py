"""Equal data is stored once, and never at the price of a wrong or a lost byte."""

import dataclasses
import random

import pytest

from keylessfs.fs.attributes import Change
from keylessfs.fs.dedup import streams
from keylessfs.fs.dedup.chunk import Chunk
from keylessfs.fs.records import ROOT
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.upkeep.fsck import check as fsck
from tests.fs.checks import after_a_crash, problems
from tests.fs.dedup.copies import NOISE, TEXT, copy, cost, shares_of
from tests.memory import Rig, get, put


@pytest.mark.parametrize("data", [NOISE, TEXT, NOISE[:3000]], ids=["noise", "text", "small"])
@pytest.mark.parametrize("step", [4096, 1 << 20])
async def test_a_later_run_stores_a_copy_for_next_to_nothing(rig, data, step, autojump_clock):
    async with rig.open() as fs:
        await copy(fs, b"first", data)
        await fs.sync()
    async with rig.open() as fs:
        assert await cost(fs, b"second", data, step) == 0
        await fs.unlink(ROOT, b"first")
        assert await cost(fs, b"third", data, step) == 0
    async with rig.open() as fs:
        assert await get(fs, b"second") == await get(fs, b"third") == data
        assert not await problems(fs)


async def test_an_edit_costs_the_chunks_around_it(rig, autojump_clock):
    edited = NOISE[:200_001] + b"edit" + NOISE[200_001:]
    async with rig.open() as fs:
        await copy(fs, b"first", NOISE)
        assert 0 < await cost(fs, b"second", edited) < len(NOISE) // 2
        assert await get(fs, b"second") == edited


@pytest.mark.parametrize(
    ("scheme", "settings"),
    [("compact", {"deduplication": False}), ("compact", {"compression": False}), ("perfect", {})],
)
async def test_it_is_off_on_request_and_wherever_compression_is(scheme, settings, autojump_clock):
    async with (await Rig().create(scheme)).open(**settings) as fs:
        await copy(fs, b"first", NOISE)
        assert await cost(fs, b"second", NOISE) == len(NOISE)


async def test_changing_one_copy_leaves_the_other(rig, autojump_clock):
    async with rig.open() as fs:
        first, second = await copy(fs, b"first", NOISE), await copy(fs, b"second", NOISE)
        await fs.write(first, 50_000, b"patch")
        await fs.change(second, Change(size=100_000))
        await copy(fs, b"third", NOISE)
        assert await get(fs, b"first") == NOISE[:50_000] + b"patch" + NOISE[50_005:]
        assert await get(fs, b"second") == NOISE[:100_000]
        assert await get(fs, b"third") == NOISE


async def test_an_equal_fingerprint_proves_nothing(rig, monkeypatch, autojump_clock):
    monkeypatch.setattr(Chunk, "fingerprint", lambda *_: 7)
    async with rig.open() as fs:
        await copy(fs, b"first", NOISE[:5000])
        for at in 0, 2500, 4999:
            other = NOISE[:at] + bytes([NOISE[at] ^ 1]) + NOISE[at + 1 : 5000]
            assert await cost(fs, b"%d" % at, other) == 5000
            assert await get(fs, b"%d" % at) == other


async def test_deleted_data_is_not_revived(rig, autojump_clock):
    async with rig.open() as fs:
        await copy(fs, b"first", NOISE)
        await fs.unlink(ROOT, b"first")
        await fs.reaper.drain()
        assert await cost(fs, b"second", NOISE) == len(NOISE)


def lose(disk, name):
    del disk.objects[name]


def shorten(disk, name):
    disk.objects[name] = disk.objects[name][:-1]


@pytest.mark.parametrize("harm", [lose, shorten])
@pytest.mark.parametrize("harmed", [1, 3])
async def test_a_pack_that_lacks_shares_is_not_shared_from(rig, harm, harmed, autojump_clock):
    async with rig.open() as fs:
        shares = await shares_of(rig, fs, await copy(fs, b"first", NOISE))
    for disk, name in shares[:harmed]:
        harm(disk, name)
    async with rig.open() as fs:
        assert 100_000 < await cost(fs, b"second", NOISE) < len(NOISE) // 2
        assert await get(fs, b"second") == NOISE


@pytest.mark.parametrize("finder", ["read", "fsck"])
async def test_nor_is_one_that_an_earlier_command_found_bad(rig, finder, tmp_path, autojump_clock):
    rig.settings = dataclasses.replace(rig.settings, notes=tmp_path)
    async with rig.open() as fs:
        shares = await shares_of(rig, fs, await copy(fs, b"first", NOISE))
    for disk, name in shares[:3]:
        disk.objects[name] = bytes(len(disk.objects[name]))
    async with rig.open(write=False) as fs:
        if finder == "fsck":
            assert (await fsck.check(fs.volume)).lost
        else:
            with pytest.raises((Unreadable, Damaged)):
                await get(fs, b"first")
    async with rig.open() as fs:
        await copy(fs, b"second", NOISE)
    async with rig.open() as fs:
        assert await get(fs, b"second") == NOISE


async def test_a_running_writer_heeds_a_read_that_found_a_pack_gone(rig, tmp_path, autojump_clock):
    rig.settings = dataclasses.replace(rig.settings, notes=tmp_path)
    async with rig.open() as fs:
        shares = await shares_of(rig, fs, await copy(fs, b"first", NOISE))
        assert await cost(fs, b"copy", NOISE) == 0
        for disk, name in shares[:3]:
            lose(disk, name)
        async with rig.open(write=False) as reader:
            with pytest.raises(Unreadable):
                await get(reader, b"first")
        await copy(fs, b"again", NOISE)
    async with rig.open() as fs:
        assert await get(fs, b"again") == NOISE


async def test_a_commit_holds_the_bytes_of_an_unfinished_chunk(rig, autojump_clock):
    async with rig.open() as fs:
        await copy(fs, b"first", NOISE)
        await fs.write(number := await put(fs, b"second", b""), 0, NOISE[:5000])
        await fs.sync()
        async with after_a_crash(rig).open(write=False) as crashed:
            assert await get(crashed, b"second") == NOISE[:5000]
        garbage = fs.volume.usage.garbage
        await fs.write(number, 5000, NOISE[5000:])
        assert fs.volume.usage.garbage == garbage + 5000  # the whole chunk is shared after all
        assert await get(fs, b"second") == NOISE


async def test_a_writer_may_reuse_its_buffer(rig, autojump_clock):
    async with rig.open() as fs:
        buffer = bytearray(NOISE[:100_000])
        await fs.write(await put(fs, b"file", b""), 0, buffer)
        buffer[:] = bytes(100_000)
        assert await get(fs, b"file") == NOISE[:100_000]


@pytest.mark.parametrize("seed", range(6))
async def test_mixed_writes_agree_with_a_bytearray(rig, seed, monkeypatch, autojump_clock):
    monkeypatch.setattr(streams, "_MOST_BYTES", 30_000)
    pick = random.Random(seed)
    async with rig.open() as fs:
        files = {name: (await put(fs, name, b""), bytearray()) for name in (b"a", b"b", b"c")}
        ends = dict.fromkeys(files, 0)
        for _ in range(300):
            name = pick.choice(list(files))
            (number, model), luck = files[name], pick.random()
            if luck < 0.8:
                at = ends[name] if luck < 0.65 else pick.choice([0, pick.randrange(len(model) + 9)])
                data = (NOISE, TEXT)[seed % 2][at : at + pick.choice([10, 3000, 25_000])]
                data = data if pick.random() < 0.9 else pick.randbytes(len(data))
                await fs.write(number, at, data)
                model[:] = model[:at].ljust(at, b"\0") + data + model[at + len(data) :]
                ends[name] = at + len(data) if luck < 0.72 else ends[name]
            elif luck < 0.85:
                ends[name] = size = pick.randint(0, len(model))
                await fs.change(number, Change(size=size))
                del model[size:]
            elif luck < 0.92:
                await fs.sync()
            else:
                assert await get(fs, name) == model
        assert not await problems(fs)
    async with rig.open() as fs:
        for name, (_, model) in files.items():
            assert await get(fs, name) == model
