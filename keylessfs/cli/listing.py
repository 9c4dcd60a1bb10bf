"""The formats of `keylessfs ls`."""

import json
import os
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from keylessfs.cli.terminal import say_name
from keylessfs.files.folder import Entry

_TYPES = {
    stat.S_IFREG: "file",
    stat.S_IFDIR: "directory",
    stat.S_IFLNK: "symlink",
    stat.S_IFIFO: "fifo",
    stat.S_IFSOCK: "socket",
    stat.S_IFCHR: "character device",
    stat.S_IFBLK: "block device",
}


def _long(name: str, entry: Entry) -> str:
    when = time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.mtime // 10**9))
    arrow = f" -> {os.fsdecode(entry.target)}" if entry.is_symlink else ""
    owner = f"{entry.uid:>5} {entry.gid:>5}"
    return f"{stat.filemode(entry.mode)} {owner} {entry.size:>12} {when} {name}{arrow}"


def _record(name: str, entry: Entry) -> dict[str, object]:
    return {
        "path": name,
        "type": _TYPES.get(stat.S_IFMT(entry.mode), "other"),
        "size": entry.size,
        "mode": stat.S_IMODE(entry.mode),
        "uid": entry.uid,
        "gid": entry.gid,
        "mtime_ns": entry.mtime,
        **({"target": os.fsdecode(entry.target)} if entry.is_symlink else {}),
    }


@contextmanager
def showing(*, long: bool, as_json: bool, null: bool) -> Iterator[Callable[[bytes, Entry], None]]:
    """Entries are printed as they come. After an error, JSON is left open, and does not parse."""
    opener = '{"entries": ['

    def show(raw: bytes, entry: Entry) -> None:
        nonlocal opener
        name = os.fsdecode(raw)
        line = _long(name, entry) if long else name
        if as_json:
            click.echo(f"{opener}\n  {json.dumps(_record(name, entry))}", nl=False)
            opener = ","
        elif null:
            sys.stdout.buffer.write(os.fsencode(line) + b"\0")
        else:
            say_name(line)

    yield show
    if as_json:
        click.echo("\n]}" if opener == "," else opener + "]}")
