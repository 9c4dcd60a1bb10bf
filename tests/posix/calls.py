"""System calls and programs, in the form that these tests want them."""

import ctypes
import errno
import os
import stat
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from tests.real import LIMIT

NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4
_AT_FDCWD = -100

libc = ctypes.CDLL(None, use_errno=True)
needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="acts as other users, or makes devices")


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def rename(old, new, flags=0):
    checked(libc.renameat2(_AT_FDCWD, os.fsencode(old), _AT_FDCWD, os.fsencode(new), flags))


def refusal(call, *arguments, **keywords):
    """The name of the errno with which a call fails."""
    with pytest.raises(OSError) as caught:
        call(*arguments, **keywords)
    return errno.errorcode[caught.value.errno].replace("ENOTSUP", "EOPNOTSUPP")


def run(*command, **keywords):
    result = subprocess.run(
        list(map(str, command)), capture_output=True, timeout=LIMIT, check=False, **keywords
    )
    assert result.returncode == 0, (result.stdout, result.stderr)
    return os.fsdecode(result.stdout)


def together(program, count, *arguments):
    """Run a Python program in several processes. Each is given its number, then the arguments."""
    command = [sys.executable, "-Sc", f"import os, sys\nsys.stdin.read()\n{program}"]
    children = [
        subprocess.Popen([*command, str(number), *map(str, arguments)], stdin=subprocess.PIPE)
        for number in range(count)
    ]
    try:
        for child in children:
            child.stdin.close()
        assert [child.wait(LIMIT) for child in children] == [0] * count
    finally:
        for child in children:
            child.kill()


@contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT, mode=0o666):
    descriptor = os.open(path, flags, mode)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def uncached(path):
    """A file's content as the daemon has it, and not as the kernel remembers it."""
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()


def mode_of(path):
    return stat.S_IMODE(os.lstat(path).st_mode)


def next_tick():
    """Wait until the clock that stamps files has passed this moment."""
    now = time.time_ns()
    while time.clock_gettime_ns(5) <= now:  # CLOCK_REALTIME_COARSE
        time.sleep(0.001)


@contextmanager
def user(uid, *groups):
    """Act as a user whose own group has the same number."""
    before = os.getegid(), os.getgroups()
    os.setgroups(groups)
    os.setegid(uid)
    os.seteuid(uid)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(before[0])
        os.setgroups(before[1])
