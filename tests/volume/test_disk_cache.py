"""On the real clock, since the cache's threads would be outrun by a fake one."""

import fcntl
import os
import random
import shutil
from collections import namedtuple
from contextlib import suppress

import pytest
import trio

from keylessfs.progress import silent
from keylessfs.upkeep.requests import Check
from keylessfs.volume import disk_cache
from tests.memory import get
from tests.remote import RemoteRig, noise

FILES = noise(300, 3000) | {b"large": random.Random(1).randbytes(3_000_000)}


def held(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def size(folder):
    total = 0
    for path in held(folder):
        with suppress(FileNotFoundError):  # another reader has just dropped it
            found = path.stat()
            total += max(found.st_size, found.st_blocks * 512)
    return total


async def warmed(folder, files=FILES, scheme="compact", local=0, **options):
    rig = await RemoteRig(folder, local).create(scheme, **options)
    await rig.store(files)
    assert (await rig.restore(files)).bytes > 1_000_000
    return rig


@pytest.mark.parametrize("scheme", ["compact", "sec"])
async def test_a_new_process_downloads_nothing_that_was_read_before(tmp_path, scheme, mock_clock):
    """The clock stands still, since how far a reader looks ahead goes by its pace."""
    rig = await warmed(tmp_path, scheme=scheme)
    assert (await rig.restore(FILES)).bytes == 0


async def test_a_second_read_does_not_go_on_guessing_where_the_first_stopped(tmp_path):
    files = noise(1000, 5000)
    some = dict(list(files.items())[:300])
    rig = await RemoteRig(tmp_path).create()
    await rig.store(files)
    await rig.restore(some)
    assert (await rig.restore(some)).bytes < 100_000


async def test_it_holds_no_plaintext_name_or_key_and_is_private(tmp_path):
    rig = await warmed(tmp_path / "cache")
    async with rig.open(write=False) as fs:
        keys = [ref.key async for ref in fs.volume.objects(fs.volume.catalog())]
        keys.append(fs.volume.store.secret.value)
    stored = b"".join(os.fsencode(x.name) + x.read_bytes() for x in held(tmp_path))
    for secret in [b"file-1", *(data[100:116] for data in FILES.values()), *keys]:
        assert secret not in stored and secret.hex().encode() not in stored
    assert (tmp_path / "cache").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    "volume", [{"scheme": "perfect"}, {"scheme": "sec", "cipher": "false"}, {"local": 3}]
)
async def test_it_is_off_without_a_cipher_and_where_disks_suffice(tmp_path, volume):
    await warmed(tmp_path, **volume)
    assert not list(tmp_path.iterdir())


async def test_a_size_of_zero_turns_it_off(tmp_path):
    rig = await RemoteRig(tmp_path).create()
    await rig.store(FILES)
    await rig.restore(FILES, disk_cache=0)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("harm", ["flipped", "short", "swapped", "shifted", "deleted"])
async def test_a_damaged_cache_costs_a_download_and_mends_itself(tmp_path, harm):
    rig = await warmed(tmp_path)
    contents = {path: path.read_bytes() for path in held(tmp_path)}
    others = [*contents.values()]
    for at, (path, data) in enumerate(contents.items()):
        middle = len(data) // 2
        path.write_bytes(
            {
                "flipped": data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :],
                "short": data[:middle],
                "swapped": others[at - 1],
            }.get(harm, data[16384:])
        )
    if harm == "deleted":
        shutil.rmtree(tmp_path)
    assert (await rig.restore(FILES)).bytes > 0
    assert (await rig.restore(FILES)).bytes == 0


@pytest.mark.parametrize("kind", ["link", "pipe", "folder"])
async def test_strange_things_in_its_place_are_neither_followed_nor_waited_for(tmp_path, kind):
    rig, precious = await warmed(tmp_path / "cache"), tmp_path / "precious"
    precious.write_text("mine")
    for path in held(tmp_path / "cache"):
        path.unlink()
        {"link": lambda x: x.symlink_to(precious), "pipe": os.mkfifo, "folder": os.mkdir}[kind](
            path
        )
    await rig.restore(FILES)
    assert precious.read_text() == "mine"


async def test_a_cache_that_cannot_be_made_is_mentioned_once(tmp_path, caplog):
    (tmp_path / "file").touch()
    await warmed(tmp_path / "file" / "cache")
    assert caplog.text.count("XDG_CACHE_HOME") == 1


async def test_a_process_that_is_stuck_in_the_cache_holds_up_no_other(tmp_path, monkeypatch):
    rig = await warmed(tmp_path)
    await rig.store(more := noise(1, 2_000_000), b"more")
    monkeypatch.setattr(disk_cache, "_TIMEOUT", 0.2)
    with next(tmp_path.rglob("usage")).open() as usage, trio.fail_after(30):
        fcntl.flock(usage, fcntl.LOCK_EX)
        await rig.restore(more, b"more")


async def test_readers_together_keep_to_the_bound_and_keep_what_was_used_last(tmp_path):
    rig, files, bound = await RemoteRig(tmp_path).create(), noise(9, 1_000_000), 3 << 20
    await rig.store(files)
    *earlier, last = [{name: data} for name, data in files.items()]

    async def read(some):
        await rig.restore(some, disk_cache=bound)
        assert size(tmp_path) <= bound

    async with trio.open_nursery() as nursery:
        for some in earlier:
            nursery.start_soon(read, some)
    await read(last)
    assert (await rig.restore(last)).bytes == 0


async def test_it_gives_way_on_a_disk_that_fills_up(tmp_path, monkeypatch):
    rig = await warmed(tmp_path)
    await rig.store(more := noise(1, 500_000), b"more")
    before, usage = size(tmp_path), namedtuple("usage", "free")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage(before - size(tmp_path)))
    await rig.restore(more, b"more")
    assert size(tmp_path) < 0.55 * before


async def test_fsck_finds_lost_what_only_the_cache_still_has(tmp_path):
    rig = await warmed(tmp_path)
    for disk in rig.disks:
        for name in [name for name in disk.objects if name.startswith("data/")]:
            del disk.objects[name]
    async with rig.open(write=False, disk_cache=0) as fs:
        expected = (await Check().perform(fs, silent)).report.lost
    async with rig.open(write=False) as fs:
        for name, data in FILES.items():
            assert await get(fs, b"/folder/" + name) == data
        assert (await Check().perform(fs, silent)).report.lost == expected != []
