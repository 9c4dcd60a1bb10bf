"""What files hold: holes, appends, mappings, locks, and files without a name."""

import fcntl
import mmap
import os
import random
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.posix.calls import next_tick, opened, refusal, run, together, uncached

pytestmark = pytest.mark.usefixtures("here")
TIB = 1 << 40


def test_a_hole_takes_no_blocks_and_reads_as_zeros():
    with opened("f") as file:
        os.ftruncate(file, TIB)
        assert (os.fstat(file).st_size, os.fstat(file).st_blocks) == (TIB, 0)
        os.pwrite(file, b"x" * 8192, TIB // 2)
        os.pwrite(file, b"y" * 4096, TIB // 2)
        assert os.fstat(file).st_blocks == 16
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file, 4, TIB // 2 - 2) + os.pread(file, 4, TIB - 1) == b"\0\0yy\0"
        os.ftruncate(file, TIB // 2 + 4096)
        assert os.fstat(file).st_blocks == 8


def test_blocks_are_right_at_once_after_truncating_a_file_in_many_pieces():
    with opened("f") as file:
        for number in range(1500):
            os.pwrite(file, b"x" * 512, number * 1024)
        os.ftruncate(file, 0)
        assert os.fstat(file).st_blocks == 0


def test_a_file_can_be_as_large_as_an_offset():
    largest = (1 << 63) - 1
    with opened("f") as file:
        os.pwrite(file, b"x", largest - 1)
        assert os.fstat(file).st_size == largest
        assert refusal(os.pwrite, file, b"x", largest) == "EINVAL"
    with opened("f", os.O_WRONLY | os.O_APPEND) as file:
        assert refusal(os.write, file, b"x") == "EFBIG"


def test_a_file_written_shorter_has_no_old_tail():
    Path("f").write_bytes(b"old" * 100_000)
    Path("f").write_bytes(b"new")
    assert uncached("f") == b"new"
    os.truncate("f", 300_000)
    assert uncached("f") == b"new".ljust(300_000, b"\0")


def test_appends_from_several_processes_stay_whole_and_in_order():
    program = """
file = os.open("log", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
for line in range(150):
    os.write(file, f"{sys.argv[1]} {line} {'x' * 37 * line}\\n".encode())
"""
    together(program, 4)
    lines = uncached("log").decode().splitlines()
    assert len(lines) == 600
    for writer in "0123":
        expected = [f"{writer} {line} {'x' * 37 * line}" for line in range(150)]
        assert [line for line in lines if line[0] == writer] == expected


def test_many_writers_share_one_file():
    program = """
file, me = os.open("f", os.O_WRONLY | os.O_CREAT), int(sys.argv[1])
for row in range(60):
    os.pwrite(file, bytes([me + 1]) * 3001, (row * 7 % 60 * 6 + me) * 3001)
    if row % 25 == me:
        os.fsync(file)
"""
    together(program, 6)
    assert uncached("f") == b"".join(bytes([me + 1]) * 3001 for me in range(6)) * 60


def test_a_shared_mapping_is_one_with_the_file_in_every_process():
    Path("f").write_bytes(bytes(10_000))
    written = os.stat("f").st_mtime_ns
    next_tick()
    with opened("f") as file, mmap.mmap(file, 0) as mapping:
        together("import mmap; mmap.mmap(os.open('f', os.O_RDWR), 0)[4094:4099] = b'child'", 1)
        assert mapping[4094:4099] == b"child"
        assert os.fstat(file).st_mtime_ns > written
        os.pwrite(file, b"write", 0)
        mapping[-3:] = b"end"
        assert mapping[:5] + os.pread(file, 9, 9997) == b"writeend"
    assert uncached("f") == b"write".ljust(4094, b"\0") + b"child".ljust(5903, b"\0") + b"end"


@pytest.mark.parametrize("lock", ["flock", "lockf"])
def test_a_lock_keeps_other_processes_out(lock):
    Path("count").write_text("0")
    program = f"""
import fcntl
file = os.open("count", os.O_RDWR)
for _ in range(50):
    fcntl.{lock}(file, fcntl.LOCK_EX)
    os.pwrite(file, b"%d" % (int(os.pread(file, 9, 0)) + 1), 0)
    fcntl.{lock}(file, fcntl.LOCK_UN)
"""
    together(program, 3)
    assert uncached("count") == b"150"


def test_locks_cover_their_range_under_every_name():
    program = """
import fcntl
file = os.open("twin", os.O_RDWR)
fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB, 10, 10)
try:
    fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, 9)
except BlockingIOError:
    sys.exit(0)
sys.exit(1)
"""
    with opened("f") as file:
        os.link("f", "twin")
        fcntl.lockf(file, fcntl.LOCK_EX, 10, 0)
        together(program, 1)
        fcntl.flock(file, fcntl.LOCK_EX)
        with opened("twin") as twin:
            assert refusal(fcntl.flock, twin, fcntl.LOCK_SH | fcntl.LOCK_NB) == "EAGAIN"


def test_a_program_runs_from_the_mount_and_is_safe_from_writes_meanwhile():
    shutil.copy(shutil.which("cat"), "cat")
    original = uncached("cat")
    with subprocess.Popen(["./cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        assert refusal(os.open, "cat", os.O_WRONLY) == "ETXTBSY"
        assert refusal(os.open, "cat", os.O_RDONLY | os.O_TRUNC) == "ETXTBSY"
        assert uncached("cat") == original
        os.unlink("cat")
        assert child.communicate(b"alive", timeout=60)[0] == b"alive"
    Path("script").write_text("#!/bin/sh\necho ran")
    os.chmod("script", 0o755)
    assert run("./script") == "ran\n"


@pytest.mark.parametrize(
    ("change", "links"),
    [
        (lambda: os.unlink("f"), 0),
        (lambda: os.rename("other", "f"), 0),
        (lambda: os.rename("f", "other"), 1),
    ],
    ids=["deleted", "replaced", "renamed"],
)
def test_an_open_file_outlives_its_name(change, links):
    data = random.Random(1).randbytes(300_000)
    Path("other").write_bytes(b"other")
    with opened("f") as file:
        os.write(file, data[:1000])
        change()
        os.write(file, data[1000:])
        os.fchmod(file, 0o600)
        os.fsync(file)
        assert uncached(f"/proc/self/fd/{file}") == data
        assert (os.fstat(file).st_nlink, len(os.listdir())) == (links, 1)
