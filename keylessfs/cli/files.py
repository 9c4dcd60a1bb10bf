"""`keylessfs ls`, `get` and `put`."""

import logging
import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import click

from keylessfs.cli.config_argument import CONFIG
from keylessfs.cli.running import run
from keylessfs.cli.terminal import JSON, NO_WAIT, printable, progress_bar, say, say_name, size
from keylessfs.errors import UsageError

if TYPE_CHECKING:
    from keylessfs.files.options import Options, Summary

log = logging.getLogger("keylessfs")

_LS = """\b
Examples:
  keylessfs ls vault.toml
  keylessfs ls vault.toml photos -lR --snapshot monday
  keylessfs ls vault.toml photos -R --json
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
  keylessfs put vault.toml ~/photos ~/mail / --update --delete --exclude '*.tmp'
  pg_dump | keylessfs put vault.toml - "dump-$(date +%F).sql"
"""
_SNAPSHOT = click.option("--snapshot", metavar="NAME", help="Read from a snapshot.")
_LOCAL = click.Path(allow_dash=True, readable=False)
_COPY_OPTIONS = (
    click.option("--update", is_flag=True, help="Skip files whose size and mtime match."),
    click.option(
        "--delete", is_flag=True, help="Then remove from copied directories what the source lacks."
    ),
    click.option(
        "--exclude", metavar="PATTERN", multiple=True, help="Leave out, as .gitignore would."
    ),
    click.option(
        "--exclude-from",
        metavar="FILE",
        type=click.File("rb"),
        multiple=True,
        help="Read patterns from a file, one a line.",
    ),
    click.option("--dry-run", is_flag=True, help="List what would change, and change nothing."),
)


def _with_copy_options(command: Callable[..., int]) -> Callable[..., int]:
    for option in reversed(_COPY_OPTIONS):
        command = option(command)
    return command


def _options(
    update: bool,
    delete: bool,
    exclude: tuple[str, ...],
    exclude_from: tuple[BinaryIO, ...],
    dry_run: bool,
) -> "Options":
    from keylessfs.files.exclusion import Exclusion
    from keylessfs.files.options import Options

    def announce(action: str, path: bytes) -> None:
        if dry_run:
            say_name(f"{action:<6} {os.fsdecode(path)}")

    texts = [file.read().removeprefix(b"\xef\xbb\xbf") for file in exclude_from]
    patterns = [*(os.fsdecode(line) for text in texts for line in text.splitlines()), *exclude]
    exclusion = Exclusion(patterns) if patterns else None
    return Options(update, delete, exclusion, dry_run, announce, watched=sys.stderr.isatty())


def _summarize(summary: "Summary", options: "Options") -> None:
    files = f"{summary.copied:,} file{'s' * (summary.copied != 1)} ({size(summary.bytes)})"
    counts = (
        (summary.unchanged, "skipped as unchanged", options.update),
        (summary.updated, "with new attributes", summary.updated),
        (summary.excluded, "excluded", options.exclude),
        (summary.deleted, "deleted", options.delete),
    )
    rest = "".join(f", {count:,} {what}" for count, what, wanted in counts if wanted)
    say(f"{'A dry run, so nothing was changed: ' * options.dry_run}{files} copied{rest}.")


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


@click.command(epilog=_LS)
@CONFIG
@click.argument("path", default="/")
@click.option("-l", "--long", is_flag=True, help="With mode, owner, group, size and time.")
@click.option("-R", "--recursive", is_flag=True, help="Everything below PATH.")
@_SNAPSHOT
@JSON
@click.option(
    "-0", "--null", is_flag=True, help="End each name with a zero byte, and escape nothing."
)
def ls(
    config: Path,
    path: str,
    long: bool,
    recursive: bool,
    snapshot: str | None,
    as_json: bool,
    null: bool,
) -> int:
    """List a directory of a volume, without mounting it."""
    from keylessfs.cli.listing import showing
    from keylessfs.config import load
    from keylessfs.files.commands import ls as listing

    if as_json and null:
        raise UsageError("--json and -0 are two formats. Choose one.")
    loaded, complaints, where = load(config), _Complaints(), os.fsencode(path)
    with showing(long=long, as_json=as_json, null=null) as show:
        run(lambda: listing.ls(loaded, where, snapshot, show, complaints, recursive=recursive))
    return complaints.exit_code("read")


@click.command(epilog=_GET)
@CONFIG
@click.argument("path")
@click.argument("local", type=_LOCAL)
@_SNAPSHOT
@_with_copy_options
def get(config: Path, path: str, local: str, snapshot: str | None, **flags: Any) -> int:
    """Copy a file or tree out of a volume, as cp -a would.

    LOCAL may be - for stdout. From a damaged volume, all that can be read is copied and the rest
    is listed.
    """
    from keylessfs.config import load
    from keylessfs.files.commands import get_put

    source, target = _encoded(PATH=path, LOCAL=local)
    loaded, complaints, options = load(config), _Complaints(), _options(**flags)
    with progress_bar("B") as progress:
        summary = run(
            lambda: get_put.get(loaded, source, target, snapshot, complaints, progress, options)
        )
    if summary:
        _summarize(summary, options)
    return complaints.exit_code("copied")


@click.command(epilog=_PUT)
@CONFIG
@click.argument("local", type=_LOCAL, nargs=-1, required=True)
@click.argument("path")
@_with_copy_options
@NO_WAIT
def put(config: Path, local: tuple[str, ...], path: str, no_wait: bool, **flags: Any) -> int:
    """Copy files or trees into a volume, as cp -a would.

    LOCAL may be - for stdin. A file is replaced only by a whole one. With only the public key,
    the copy waits in the inbox for the next mount. It returns once every backend has the copy,
    and warns of any that does not.
    """
    from keylessfs.config import load
    from keylessfs.files.commands import get_put
    from keylessfs.volume.volume import Wait

    sources, (target,) = [_encoded(LOCAL=each)[0] for each in local], _encoded(PATH=path)
    loaded, complaints, options = load(config), _Complaints(), _options(**flags)
    with progress_bar("B") as progress:
        wait = Wait(wanted=not no_wait, progress=partial(progress, unit=""))
        summary = run(
            lambda: get_put.put(loaded, sources, target, complaints, progress, wait, options)
        )
    _summarize(summary, options)
    if summary.in_inbox and not complaints.count:
        say("It is in the inbox, and will appear at the next mount with the private key.")
    return complaints.exit_code("copied")
