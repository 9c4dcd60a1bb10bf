"""What the kernel says is mounted."""

import errno
import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from keylessfs.errors import Error

SUBTYPE = "keylessfs"
DEAD = (errno.ENOTCONN, errno.ECONNABORTED)
"""What a mount answers once its daemon has gone."""


@dataclass(frozen=True)
class Mounted:
    path: str
    device: str
    owner: int
    read_only: bool

    def holds(self, path: str) -> bool:
        """Whether the way to a path, which need not exist, leads through this mount."""
        return any(_device(step) == self.device for step in (Path(path), *Path(path).parents))


def _device(path: Path) -> str | None:
    try:
        device = os.stat(path).st_dev
    except OSError:
        return None  # if that matters, whoever opens the path reports it
    return f"{os.major(device)}:{os.minor(device)}"


def canonical(path: str) -> str:
    """The real path, found without asking the mount itself, which may be dead or stuck."""
    parent, name = os.path.split(os.path.abspath(path))
    near = os.path.join(os.path.realpath(parent), name)
    return near if find(near) else os.path.realpath(near)


def find(path: str) -> Mounted | None:
    """The keylessfs mount that is uppermost at this canonical path."""
    found = None
    with open("/proc/self/mountinfo", "rb") as table:
        for line in table:
            mount, _, source = (part.split() for part in line.partition(b" - "))
            if _unescaped(mount[4]) == path:
                owner = re.search(rb"user_id=(\d+)", source[-1])
                ours = source[0].decode() == f"fuse.{SUBTYPE}"
                read_only = b"ro" in mount[5].split(b",")
                found = (
                    ours and owner and Mounted(path, mount[2].decode(), int(owner[1]), read_only)
                )
    return found or None


def _points() -> list[tuple[str, str]]:
    """Each mount's path and its source, which is the path of its config."""
    with open("/proc/self/mountinfo", "rb") as table:
        rows = [[part.split() for part in line.partition(b" - ")] for line in table]
    return [
        (_unescaped(mount[4]), os.path.normpath(_unescaped(source[1])))
        for mount, _, source in rows
        if source[0] == f"fuse.{SUBTYPE}".encode()
    ]


def of_config(config: Path) -> list[Mounted]:
    """The mounts that were made with this config."""
    wanted = os.path.normpath(config.absolute()), os.path.normpath(config.resolve())
    return list(filter(None, (find(point) for point, source in _points() if source in wanted)))


def on_the_way_to(path: str) -> list[Mounted]:
    return [x for point, _ in _points() if (x := find(point)) and x.holds(path)]


def has_device(device: int) -> bool:
    """Whether a keylessfs mount has it."""
    wanted = f"{os.major(device)}:{os.minor(device)}"
    return any((x := find(point)) and x.device == wanted for point, _ in _points())


def holders(device: str) -> list[str]:
    """Where a mount's device is still mounted, in words, as far as this user can see."""
    found, seen = [], set[bytes]()
    for process in ["self", *sorted(filter(str.isdigit, os.listdir("/proc")), key=int)]:
        try:
            table = Path(f"/proc/{process}/mountinfo").read_bytes()
            name = Path(f"/proc/{process}/comm").read_text(errors="replace").strip()
        except OSError:
            continue  # it has ended, or is hidden
        for number, _, other, _, point, *_ in map(bytes.split, table.splitlines()):
            if other.decode() == device and number not in seen:
                seen.add(number)
                where = f", in the mount namespace of process {process} ({name})"
                found.append(f"the mount on {_unescaped(point)}{where * (process != 'self')}")
    return found


def _unescaped(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field))


def unmount(path: str, *, lazy: bool = False) -> None:
    program = shutil.which("fusermount3")
    command = [program, "-uz" if lazy else "-u", "--"] if program else ["umount", "-ic"]
    command += ["-l"] if lazy and not program else []
    result = subprocess.run([*command, path], capture_output=True, text=True, errors="replace")
    if result.returncode:
        cause = result.stderr.strip().rpartition(": ")[2]
        fix = " Close the programs that use it, and try again." if "busy" in cause else ""
        raise Error(f"can't unmount {path}: {cause}.{fix}")
