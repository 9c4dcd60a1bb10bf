"""The kernel's table of mounted filesystems."""

import os
import re
from pathlib import PurePath, PurePosixPath
from typing import NamedTuple


class Mount(NamedTuple):
    device: str
    root: PurePosixPath
    """Within the device."""
    point: PurePosixPath
    kind: str


def table() -> list[Mount]:
    try:
        with open("/proc/self/mountinfo", "rb") as lines:
            rows = [line.split(b" ") for line in lines]
    except FileNotFoundError:
        return []
    return [
        Mount(x[2].decode(), _unescape(x[3]), _unescape(x[4]), os.fsdecode(x[x.index(b"-", 6) + 1]))
        for x in rows
    ]


def holding(path: PurePath) -> Mount | None:
    """The deepest mount above a path that has no symlinks, and of two at one point the later."""
    above = [mount for mount in reversed(table()) if path.is_relative_to(mount.point)]
    return max(above, key=lambda mount: len(mount.point.parts), default=None)


def _unescape(field: bytes) -> PurePosixPath:
    plain = re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field)
    return PurePosixPath(os.fsdecode(plain))
