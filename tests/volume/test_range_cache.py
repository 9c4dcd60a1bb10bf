"""What reading from remote backends downloads."""

import random
import stat

import pytest
import trio

from keylessfs.files import damaged_reads
from keylessfs.fs.records import ROOT
from keylessfs.store.errors import Unreadable
from tests.memory import OWNER, get, put
from tests.remote import Meter, RemoteRig, noise

ROUND_TRIP = 0.06


async def far_volume(files, scheme="compact"):
    rig = await RemoteRig().create(scheme)
    await rig.store(files)
    await rig.store(noise(1000, 5000, seed=1), b"later")
    for backend in rig.backends:
        backend.delay = ROUND_TRIP
    return rig


async def opened(fs, name=b"file-0"):
    return await fs.open((await fs.resolve(b"/folder/" + name))[0])


@pytest.mark.parametrize("step", [4096, 128 << 10, 1 << 20])
async def test_a_large_file_is_downloaded_once_and_ahead_of_its_reader(step, autojump_clock):
    files = noise(1, 20_000_000)
    data, rig = files[b"file-0"], await far_volume(files)
    async with rig.open(write=False) as fs:
        file, began = await opened(fs), trio.current_time()
        with Meter(fs) as used:
            for at in range(0, len(data), step):
                assert await fs.read(file, at, step) == data[at : at + step]
        assert trio.current_time() - began < 14 * ROUND_TRIP
    assert used.bytes < 1.02 * len(data)


async def test_the_start_of_a_large_file_does_not_bring_all_of_it(autojump_clock):
    rig = await far_volume(noise(1, 30_000_000))
    async with rig.open(write=False) as fs:
        file = await opened(fs)
        with Meter(fs) as used:
            await fs.read(file, 0, 1 << 20)
            await trio.sleep(2)
    assert used.bytes < 6 << 20


@pytest.mark.parametrize(("count", "size"), [(2000, 6000), (40, 300_000), (5, 3_000_000)])
async def test_a_tree_costs_little_more_than_its_size_and_few_round_trips(
    count, size, autojump_clock
):
    files = noise(count, size)
    rig, began = await far_volume(files), trio.current_time()
    assert (await rig.restore(files)).bytes < 1.2 * count * size
    assert trio.current_time() - began < 45 * ROUND_TRIP


async def test_a_directory_that_is_expected_comes_sooner_and_brings_no_other(autojump_clock):
    files, rig, costs = noise(1500, 6000), await RemoteRig().create(), []
    async with rig.open() as fs:
        folder, _ = await fs.create(ROOT, b"folder", stat.S_IFDIR | 0o755, OWNER)
        inner, _ = await fs.create(folder, b"inner", stat.S_IFDIR | 0o755, OWNER)
        for number, (name, data) in enumerate(files.items()):
            await put(fs, name, data, inner)
            if number % 100 == 99:
                await put(fs, name, random.Random(number).randbytes(400_000))
    await rig.store(noise(1000, 5000, seed=1), b"later")
    for backend in rig.backends:
        backend.delay = ROUND_TRIP
    for expected in False, True:
        async with rig.open(write=False) as fs:
            if expected:
                fs.expect_whole(folder)
            began = trio.current_time()
            with Meter(fs) as used:
                for name, data in files.items():
                    assert await get(fs, b"/folder/inner/" + name) == data
                costs.append(trio.current_time() - began)
                await trio.sleep(2)
    assert used.bytes < 1.2 * 1500 * 6000
    assert costs[1] < 0.7 * costs[0]


async def test_small_files_in_any_order_do_not_take_a_round_trip_each(autojump_clock):
    files = noise(1000, 6000)
    rig, began = await far_volume(files), trio.current_time()
    used = await rig.restore(dict(random.Random(0).sample(sorted(files.items()), len(files))))
    assert used.bytes < 1.2 * 6_000_000
    assert trio.current_time() - began < 70 * ROUND_TRIP


async def test_one_small_file_brings_no_neighbours(autojump_clock):
    files = noise(2000, 5000)
    rig = await far_volume(files)
    assert (await rig.restore({b"file-700": files[b"file-700"]})).bytes < 150_000


@pytest.mark.parametrize("busy", [False, True])
async def test_a_listing_downloads_no_file_data_even_if_written_among_it(busy, autojump_clock):
    async def keep_writing(fs):
        for number in range(100):
            await put(fs, b"other-%d" % number, random.Random(number).randbytes(50_000))
            await trio.lowlevel.checkpoint()

    rig = await RemoteRig().create()
    async with rig.open() as fs, trio.open_nursery() as nursery:
        folder, _ = await fs.create(ROOT, b"folder", stat.S_IFDIR | 0o755, OWNER)
        for name, data in noise(2000, 5000).items():
            await put(fs, name, data, folder)
        if busy:
            nursery.start_soon(keep_writing, fs)
        await fs.volume.maintenance.checkpoint()
    async with rig.open(write=False) as fs:
        with Meter(fs) as used:
            sizes = [(await fs.stat(x)).size async for _, x in damaged_reads.names(fs, folder)]
    assert sizes == [5000] * 2000
    assert used.bytes < 250_000 and used.requests < 30


@pytest.mark.parametrize("scheme", ["compact", "sec", "perfect"])
async def test_readers_at_random_get_the_right_bytes_from_a_tiny_cache(scheme, autojump_clock):
    files = noise(1, 12_000_000)
    data, rig = files[b"file-0"], await far_volume(files, scheme)

    async def reader(fs, seed):
        generator, file = random.Random(seed), await opened(fs)
        for _ in range(20):
            at, length = generator.randrange(len(data)), 1 << generator.randrange(23)
            assert await fs.read(file, at, length) == data[at : at + length]

    async with rig.open(write=False, cache_size=0) as fs, trio.open_nursery() as nursery:
        for seed in range(4):
            nursery.start_soon(reader, fs, seed)


async def test_a_lost_stripe_fails_only_the_reads_that_need_it(autojump_clock):
    files = noise(1, 1_000_000)
    data, rig = files[b"file-0"], await RemoteRig().create()
    await rig.store(files)
    for disk in rig.disks:
        name = max(disk.objects, key=lambda x, disk=disk: len(disk.objects[x]))
        disk.objects[name] = disk.objects[name][:160_000] + b"rot" + disk.objects[name][160_003:]
    async with rig.open(write=False) as fs:
        file, failed = await opened(fs), 0
        for at in range(0, len(data), 50_000):
            try:
                assert await fs.read(file, at, 50_000) == data[at : at + 50_000]
            except Unreadable:
                failed += 1
    assert 1 <= failed <= 2
