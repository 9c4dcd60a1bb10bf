"""A tree with every kind of file, and all that a faithful copy must keep of one."""

import os
import random
import stat
from hashlib import sha256
from pathlib import Path

ROOT_USER = os.geteuid() == 0
HOLE = 8 << 20


def plant(top, *, privileged=ROOT_USER):
    noise = random.Random(1).randbytes
    (top / "deep/er").mkdir(parents=True)
    (top / "empty folder").mkdir()
    (top / "empty").touch()
    (top / "noise").write_bytes(noise(1_300_000))
    (top / "deep/er/text").write_bytes(b"to and fro\n" * 30_000)
    (top / os.fsdecode(b"caf\xe9\n\x1b[2J")).write_bytes(b"odd")
    (top / ("n" * 255)).write_bytes(b"long")
    with (top / "sparse").open("wb") as file:
        file.seek(HOLE)
        file.write(noise(5000))
        file.truncate(2 * HOLE)
    (top / "deep/twin").hardlink_to(top / "noise")
    (top / "near").symlink_to("deep/er/text")
    (top / "nowhere").symlink_to("/no/such/place")
    os.mkfifo(top / "pipe", 0o640)
    os.mknod(top / "socket", stat.S_IFSOCK | 0o600)
    os.setxattr(top / "noise", "user.colour", b"\0green")
    os.setxattr(top / "deep", "user.empty", b"")
    if privileged:
        os.mknod(top / "null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
        os.chown(top / "empty", 123, 456)
        os.lchown(top / "near", 12, 34)
        os.chmod(top / "empty", 0o6755)
    os.chmod(top / "noise", 0o440)
    os.chmod(top / "deep/er", 0o550)
    for number, path in enumerate([top, *sorted(top.rglob("*"))]):
        when = 1_234_567_890_123_456_789 + number * 10**9
        os.utime(path, ns=(when, when), follow_symlinks=False)
    return top


def facts(top):
    found, first_names = {}, {}
    for path in [top, *sorted(Path(top).rglob("*"))]:
        info, name = path.lstat(), str(path.relative_to(top))
        content = os.readlink(path) if path.is_symlink() else None
        if stat.S_ISREG(info.st_mode):
            content = sha256(path.read_bytes()).hexdigest()
        keys = os.listxattr(path, follow_symlinks=False)
        found[name] = (
            *(oct(info.st_mode), info.st_uid, info.st_gid, info.st_mtime_ns, info.st_rdev, content),
            first_names.setdefault(info.st_ino, name),
            {key: os.getxattr(path, key, follow_symlinks=False) for key in keys},
        )
    return found
