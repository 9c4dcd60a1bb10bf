"""What the manual says that programs see where the mount is not like ext4."""

import fcntl
import os
import struct
from pathlib import Path

import pytest

from tests.posix.calls import (
    WHITEOUT,
    needs_root,
    next_tick,
    opened,
    refusal,
    rename,
    run,
    uncached,
)

pytestmark = pytest.mark.usefixtures("here")
_FICLONE, _FIEMAP, _GETFLAGS = 0x40049409, 0xC020660B, 0x80086601


def test_fallocate_is_refused_and_libc_makes_up_for_it():
    assert run("sh", "-c", "! fallocate -l 8192 f 2>&1", env={"PATH": os.environ["PATH"]}).endswith(
        "Operation not supported\n"
    )
    with opened("f") as file:
        os.posix_fallocate(file, 0, 8192)
    assert uncached("f") == bytes(8192)


def test_seeking_finds_no_holes():
    with opened("f") as file:
        os.pwrite(file, b"x", 1 << 20)
        assert os.lseek(file, 0, os.SEEK_DATA) == 0
        assert os.lseek(file, 0, os.SEEK_HOLE) == (1 << 20) + 1


def test_the_kernel_copies_ranges_itself():
    Path("f").write_bytes(b"content")
    with opened("f") as source, opened("copy") as copy:
        assert refusal(fcntl.ioctl, copy, _FICLONE, source) == "EOPNOTSUPP"
        assert os.copy_file_range(source, copy, 100) == 7
    assert uncached("copy") == b"content"


def test_unnamed_files_extent_maps_and_flags_are_refused():
    assert refusal(os.open, ".", os.O_TMPFILE | os.O_RDWR) == "EOPNOTSUPP"
    with opened("f") as file:
        assert refusal(fcntl.ioctl, file, _FIEMAP, struct.pack("QQ16x", 0, 1)) == "EOPNOTSUPP"
        assert refusal(fcntl.ioctl, file, _GETFLAGS, bytes(8)) == "ENOTTY"


@needs_root
def test_whiteouts_are_refused():
    os.mknod("f")
    assert refusal(rename, "f", "g", WHITEOUT) == "EINVAL"


def test_reading_leaves_atime_alone_and_there_is_no_birth_time():
    Path("f").write_bytes(b"content")
    before = os.stat("f").st_atime_ns
    next_tick()
    uncached("f")
    assert os.stat("f").st_atime_ns == before
    assert run("stat", "-c", "%W", "f") == "0\n"


def test_direct_io_needs_no_alignment():
    with opened("f", os.O_RDWR | os.O_CREAT | os.O_DIRECT) as file:
        os.pwrite(file, b"abc", 1)
        assert os.pread(file, 9, 0) == b"\0abc"
