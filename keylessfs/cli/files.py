"""`keylessfs ls`, `get` and `put`."""

import logging
import os
import stat
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from keylessfs.cli.running import run
from keylessfs.cli.terminal import CONFIG, NO_WAIT, printable, progress_bar, say
from keylessfs.errors import UsageError

if TYPE_CHECKING:
    from keylessfs.files.folder import Entry

log = logging.getLogger("keylessfs")

_LS = """\b
Examples:
  keylessfs ls vault.toml
  keylessfs ls vault.toml photos -lR --snapshot monday
"""
_GET = """\b
Examples:
  keylessfs get vault.toml photos ~/restored
  keylessfs get vault.toml / rescued
  keylessfs get vault.toml dump.sql - | psql
"""
_PUT = """\b
Examples:
  keylessfs put vault.toml ~/photos /
  keylessfs put vault.toml ~/photos/. photos
  pg_dump | keylessfs put vault.toml - dump.sql
"""
_SNAPSHOT = click.option("--snapshot", metavar="NAME", help="Read from a snapshot.")
_LOCAL = click.argument("local", type=click.Path(allow_dash=True, readable=False))


class _Complaints:
    """Printed as they come, since there may be millions."""

    def __init__(self) -> None:
        self.count = 0

    def __call__(self, path: bytes, why: str) -> None:
        self.count += 1
        log.error("%s: %s", printable(os.fsdecode(path)), printable(why))

    def exit_code(self, verb: str) -> int:
        if self.count:
            paths = "the path" if self.count == 1 else f"the {self.count:,} paths"
            log.error("%s above could not be %s whole. Everything else was.", paths, verb)
        return int(self.count > 0)


def _encoded(**arguments: str) -> list[bytes]:
    for name, value in arguments.items():
        if not value:
            raise UsageError(f"{name} is empty. For the top of the volume, write /")
    return [os.fsencode(value) for value in arguments.values()]


def _long(name: str, entry: "Entry") -> str:
    when = time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.mtime // 10**9))
    arrow = f" -> {os.fsdecode(entry.target)}" if entry.is_symlink else ""
    owner = f"{entry.uid:>5} {entry.gid:>5}"
    return f"{stat.filemode(entry.mode)} {owner} {entry.size:>12} {when} {name}{arrow}"


@click.command(epilog=_LS)
@CONFIG
@click.argument("path", default="/")
@click.option("-l", "--long", is_flag=True, help="With mode, owner, group, size and time.")
@click.option("-R", "--recursive", is_flag=True, help="Everything below PATH.")
@_SNAPSHOT
def ls(config: Path, path: str, long: bool, recursive: bool, snapshot: str | None) -> int:
    """List a directory of a volume, without mounting it."""
    from keylessfs.config import load
    from keylessfs.files.commands import ls as listing

    def show(name: bytes, entry: "Entry") -> None:
        say(printable(_long(os.fsdecode(name), entry) if long else os.fsdecode(name)))

    loaded, complaints, where = load(config), _Complaints(), os.fsencode(path)
    run(lambda: listing.ls(loaded, where, snapshot, show, complaints, recursive=recursive))
    return complaints.exit_code("read")


@click.command(epilog=_GET)
@CONFIG
@click.argument("path")
@_LOCAL
@_SNAPSHOT
def get(config: Path, path: str, local: str, snapshot: str | None) -> int:
    """Copy a file or tree out of a volume, as cp -a would.

    LOCAL may be - for stdout. From a damaged volume, all that can be read is copied and the rest
    is listed.
    """
    from keylessfs.config import load
    from keylessfs.files.commands import get_put

    source, target = _encoded(PATH=path, LOCAL=local)
    loaded, complaints = load(config), _Complaints()
    with progress_bar("B") as progress:
        run(lambda: get_put.get(loaded, source, target, snapshot, complaints, progress))
    return complaints.exit_code("copied")


@click.command(epilog=_PUT)
@CONFIG
@_LOCAL
@click.argument("path")
@NO_WAIT
def put(config: Path, local: str, path: str, no_wait: bool) -> int:
    """Copy a file or tree into a volume, as cp -a would.

    LOCAL may be - for stdin. A file is replaced only by a whole one. With only the public key,
    the copy waits in the inbox for the next mount. It returns once every backend has the copy,
    and warns of any that does not.
    """
    from keylessfs.config import load
    from keylessfs.files.commands import get_put
    from keylessfs.volume.volume import Wait

    source, target = _encoded(LOCAL=local, PATH=path)
    loaded, complaints = load(config), _Complaints()
    with progress_bar("B") as progress:
        wait = Wait(wanted=not no_wait, progress=partial(progress, unit=""))
        in_inbox = run(lambda: get_put.put(loaded, source, target, complaints, progress, wait))
    if in_inbox and not complaints.count:
        say("It is in the inbox, and will appear at the next mount with the private key.")
    return complaints.exit_code("copied")
