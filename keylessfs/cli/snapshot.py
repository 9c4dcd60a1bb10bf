"""`keylessfs snapshot`."""

import json
import os
from collections.abc import Callable
from pathlib import Path

import click

from keylessfs.cli.config_argument import CONFIG
from keylessfs.cli.running import ask, run
from keylessfs.cli.terminal import JSON, say, say_json, say_name, say_table, size

_EXAMPLES = """\b
Examples:
  keylessfs snapshot create vault.toml monday
  keylessfs snapshot diff vault.toml monday
  keylessfs snapshot prune vault.toml --keep-daily 7 --keep-monthly 12
  keylessfs mount vault.toml /mnt/monday --snapshot monday
  keylessfs snapshot restore vault.toml monday
"""
_NAME = click.argument("name")
_PERIODS = {
    "hourly": "hours",
    "daily": "days",
    "weekly": "weeks",
    "monthly": "months",
    "yearly": "years",
}
_SIGNS = {"added": "+", "removed": "-", "modified": "M", "attributes": "U", "renamed": "R"}


@click.group("snapshot", epilog=_EXAMPLES)
def group() -> None:
    """Create, list, compare, prune, delete and restore snapshots."""


@group.command(epilog=_EXAMPLES)
@CONFIG
@click.argument("name", required=False)
def create(config: Path, name: str | None) -> None:
    """Keep the present state under NAME.

    Without a name, the snapshot is named for its time, and prune may delete it.
    """
    from keylessfs.upkeep.requests import CreateAutomaticSnapshot, CreateSnapshot, Done
    from keylessfs.upkeep.snapshots import check_name

    if name is None:
        name = ask(config, CreateAutomaticSnapshot(), str)
    else:
        check_name(name)
        ask(config, CreateSnapshot(name), Done)
    say(f"Made snapshot {name}.")


def _with_rules(command: Callable[..., None]) -> Callable[..., None]:
    helps = {"last": "Keep the newest N."} | {
        rule: f"Keep the newest of each of the last N {periods} that have one."
        for rule, periods in _PERIODS.items()
    }
    for rule, text in reversed(helps.items()):
        count = click.IntRange(0, 10**9)
        command = click.option(f"--keep-{rule}", rule, type=count, metavar="N", help=text)(command)
    return command


@group.command(epilog=_EXAMPLES)
@CONFIG
@_with_rules
@click.option("--dry-run", is_flag=True, help="Say what would be deleted, and delete nothing.")
def prune(config: Path, dry_run: bool, **rules: int | None) -> None:
    """Delete the unnamed snapshots that no rule keeps. gc frees what only they held."""
    from keylessfs.upkeep.requests import PruneSnapshots
    from keylessfs.upkeep.snapshots import Pruned, retention

    retention.check(policy := {rule: count for rule, count in rules.items() if count})
    fates = ask(config, PruneSnapshots(policy, dry_run), list[Pruned])
    if fates:
        say_table(
            [("keep" if x.kept_as else "delete", x.name, ", ".join(x.kept_as)) for x in fates], ""
        )
    gone = sum(not each.kept_as for each in fates)
    say(f"{'Would delete' if dry_run else 'Deleted'} {gone:,} of {len(fates):,} unnamed snapshots.")


@group.command(epilog=_EXAMPLES)
@CONFIG
@_NAME
@click.argument("later", required=False)
@JSON
def diff(config: Path, name: str, later: str | None, as_json: bool) -> None:
    """List what has changed from snapshot NAME to LATER, or to the present.

    + is added, - removed, M modified, U new attributes, and R a renamed directory.
    """
    from keylessfs.config import load
    from keylessfs.files import opening
    from keylessfs.upkeep.snapshots import diff as diffs

    loaded, opener = load(config), '{"changes": ['

    def show(change: diffs.Change) -> None:
        nonlocal opener
        path, source = os.fsdecode(change.path), os.fsdecode(change.source)
        if as_json:
            record = {"change": change.kind, "path": path.rstrip("/") or "/"}
            more = {"directory": path.endswith("/")} | ({"from": source[:-1]} if source else {})
            click.echo(f"{opener}\n  {json.dumps(record | more)}", nl=False)
            opener = ","
        else:
            say_name(f"{_SIGNS[change.kind]} {f'{source} -> ' if source else ''}{path}")

    async def compare() -> None:
        async with opening.reading(loaded) as reader:
            await diffs.diff(reader.filesystem.volume, name, later, show)

    run(compare)
    if as_json:
        click.echo("\n]}" if opener == "," else opener + "]}")


@group.command(epilog=_EXAMPLES)
@CONFIG
@_NAME
def delete(config: Path, name: str) -> None:
    """Delete a snapshot. gc frees what only it held."""
    from keylessfs.upkeep.requests import DeleteSnapshot, Done

    ask(config, DeleteSnapshot(name), Done)
    say(f"Deleted snapshot {name}.")


@group.command(epilog=_EXAMPLES)
@CONFIG
@_NAME
def restore(config: Path, name: str) -> None:
    """Go back to a snapshot, keeping the present as another. Unmount first."""
    from keylessfs.upkeep.requests import Done, RestoreSnapshot

    say(f"Restored snapshot {name}; {ask(config, RestoreSnapshot(name), Done).notes[0]}")


@group.command("list", epilog=_EXAMPLES)
@CONFIG
@JSON
def list_(config: Path, as_json: bool) -> None:
    """List the snapshots, oldest first."""
    from keylessfs.upkeep.requests import ListSnapshots
    from keylessfs.upkeep.snapshots import Listed

    found = ask(config, ListSnapshots(), list[Listed])
    if as_json:
        say_json({"snapshots": found})
    elif found:
        rows = [
            (x.name, x.time, f"{x.files:,}", size(x.bytes), "automatic" if x.automatic else "named")
            for x in found
        ]
        say_table([("name", "made", "files", "size", "kind"), *rows], "")
