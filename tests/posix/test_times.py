import os
from pathlib import Path

import pytest

from tests.posix.calls import EXCHANGE, next_tick, opened, rename

pytestmark = pytest.mark.usefixtures("here")


def _write(data):
    with opened("d/f") as file:
        os.write(file, data)


# What POSIX has each call mark: m for mtime and ctime, c for ctime alone.
CASES = {
    "write": (lambda: _write(b"x"), {"d/f": "m"}),
    "empty write": (lambda: _write(b""), {}),
    "read": (lambda: Path("d/f").read_bytes(), {}),
    "truncate": (lambda: os.truncate("d/f", 1), {"d/f": "m"}),
    "O_TRUNC of an empty file": (lambda: open("e/g", "w").close(), {"e/g": "m"}),
    "chmod": (lambda: os.chmod("d/f", 0o600), {"d/f": "c"}),
    "chown": (lambda: os.chown("d/f", os.getuid(), -1), {"d/f": "c"}),
    "setxattr": (lambda: os.setxattr("d/f", "user.a", b""), {"d/f": "c"}),
    "touch": (lambda: os.utime("d/f"), {"d/f": "m"}),
    "create": (lambda: os.mknod("d/new"), {"d": "m"}),
    "mkdir": (lambda: os.mkdir("d/new"), {"d": "m"}),
    "symlink": (lambda: os.symlink("f", "d/new"), {"d": "m"}),
    "link": (lambda: os.link("d/f", "e/new"), {"d/f": "c", "e": "m"}),
    "unlink": (lambda: os.unlink("d/f"), {"d/f": "c", "d": "m"}),
    "rename": (lambda: os.rename("d/f", "d/new"), {"d/f": "c", "d": "m"}),
    "replace": (lambda: os.rename("d/f", "e/g"), {"d/f": "c", "e/g": "c", "d": "m", "e": "m"}),
    "swap": (lambda: rename("d/f", "e/g", EXCHANGE), {"d/f": "c", "e/g": "c", "d": "m", "e": "m"}),
}


@pytest.mark.parametrize("case", CASES)
def test_a_call_marks_the_times_that_it_should(case):
    call, expected = CASES[case]
    os.mkdir("d")
    os.mkdir("e")
    Path("d/f").write_bytes(b"content")
    os.mknod("e/g")
    held = {path: os.open(path, os.O_RDONLY) for path in ("d", "e", "d/f", "e/g")}
    try:
        before = {path: os.fstat(descriptor) for path, descriptor in held.items()}
        next_tick()
        call()
        after = {path: os.fstat(descriptor) for path, descriptor in held.items()}
    finally:
        for descriptor in held.values():
            os.close(descriptor)
    for path in held:
        assert (after[path].st_ctime_ns > before[path].st_ctime_ns) == (path in expected), path
        modified = expected.get(path) == "m"
        assert (after[path].st_mtime_ns > before[path].st_mtime_ns) == modified, path


@pytest.mark.parametrize("time", [0, 1, -1, -(10**18) - 7, 1_700_000_000_123_456_789, 10**19 + 1])
def test_times_keep_their_nanoseconds(time):
    os.symlink("nowhere", "link")
    os.utime("link", ns=(time + 1, time), follow_symlinks=False)
    assert (os.lstat("link").st_atime_ns, os.lstat("link").st_mtime_ns) == (time + 1, time)


def test_times_out_of_range_are_clamped_as_on_ext4():
    os.mknod("f")
    os.utime("f", (-(1 << 40), 1 << 40))
    assert (os.stat("f").st_atime, os.stat("f").st_mtime) == (-2147483648, 15032385535)


def test_what_is_touched_or_written_later_is_never_older(tmp_path):
    os.mknod("touched")
    stamps = []
    with opened("written") as file, opened(tmp_path / "outside") as outside:
        for _ in range(100):
            os.write(file, b"x")
            stamps.append(os.fstat(file).st_mtime_ns)
            # A change after a stat makes a recent kernel take a stamp between two ticks.
            os.fstat(outside)
            os.write(outside, b"x")
            os.utime("touched")
            stamps.append(os.stat("touched").st_mtime_ns)
    assert stamps == sorted(stamps)
