"""Real filesystems, small enough to fill."""

import os
import random
import shutil
import subprocess
from contextlib import ExitStack, suppress
from itertools import count

import pytest

from keylessfs import schemes
from keylessfs.backends import Location, connect
from keylessfs.fs.filesystem import create_filesystem, open_filesystem
from keylessfs.fs.records import ROOT
from keylessfs.store.errors import NoRoom
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.gc import collection as gc
from keylessfs.volume.settings import Settings
from tests.memory import OWNER, get, put


@pytest.fixture
def disks(tmp_path):
    with ExitStack() as stack:
        for disk in (disks := [tmp_path / name for name in "abcde"]):
            disk.mkdir()
            mount = ["mount", "-t", "tmpfs", "-o", "size=24m,nr_inodes=150", "none", disk]
            if subprocess.run(mount, capture_output=True, timeout=10).returncode:
                pytest.skip("only root may mount a tmpfs")
            stack.callback(subprocess.run, ["umount", "-l", disk], timeout=10)
        yield disks


def backends(disks):
    return [connect(Location(str(disk), disk.name)) for disk in disks]


def opened(disks, write=True):
    return open_filesystem(backends(disks), Settings(write=write))


def content(number):
    return random.Random(number).randbytes(200_000)


async def create(disks):
    await create_filesystem(backends(disks), schemes.create("compact", 5, 3, {}), OWNER, Settings())
    async with opened(disks) as fs:
        for number in range(20):
            await put(fs, b"%d" % number, content(number))


def take_all_bytes(disk):
    with suppress(OSError), open(disk / "other", "ab", buffering=0) as file:
        while True:
            file.write(bytes(1 << 20))


def take_all_inodes(disk):
    with suppress(OSError):
        for number in count():
            (disk / f"other{number}").touch()


def take_both(disk):
    take_all_bytes(disk)
    take_all_inodes(disk)


@pytest.mark.parametrize("fill", [take_all_bytes, take_all_inodes, take_both])
async def test_a_volume_shrinks_on_disks_that_another_program_has_filled(disks, fill):
    await create(disks)
    for disk in disks:
        fill(disk)
    async with opened(disks) as fs:
        with pytest.raises(NoRoom):
            await put(fs, b"more", content(0))
        for number in range(5, 20):  # no pack dies whole
            await fs.unlink(ROOT, b"%d" % number)
    for disk in disks:
        fill(disk)
    async with opened(disks) as fs:
        assert (await gc.collect(fs)).freed > 2_500_000
    assert sum(x.stat().st_size for x in disks[0].glob("data/*/*")) < 500_000
    async with opened(disks, write=False) as fs:
        assert await get(fs, b"4") == content(4)
        assert (await fsck.check(fs.volume)).outcome == CLEAN


async def test_without_a_reserve_it_says_how_much_to_free_and_where(disks):
    await create(disks)
    for disk in disks[1:4]:
        shutil.rmtree(disk / ".reserve")
        take_all_bytes(disk)
    async with opened(disks) as fs:
        why = fs.volume.why_read_only
    assert "Free 16 MiB and 24 inodes on 2 of b, c, d" in why and "Reconnect" not in why
    for disk in disks[1:3]:
        os.truncate(disk / "other", (disk / "other").stat().st_size - (16 << 20))
    async with opened(disks) as fs:
        await fs.unlink(ROOT, b"0")
        assert (await gc.collect(fs)).freed


async def test_the_reserve_shows_no_more_of_the_files_than_the_shares_do(disks):
    await create_filesystem(backends(disks), schemes.create("compact", 5, 3, {}), OWNER, Settings())
    sizes = []
    for number, data in enumerate([b"a", b"a" * 9_000_000, os.urandom(6_000_000)]):
        async with opened(disks) as fs:
            await put(fs, b"%d" % number, data)
        sizes.append((disks[0] / ".reserve" / "ballast").stat().st_size)
    assert sizes[0] == sizes[1] < sizes[2]
