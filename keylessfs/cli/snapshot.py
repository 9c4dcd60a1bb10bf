"""`keylessfs snapshot`."""

from pathlib import Path

import click

from keylessfs.cli.running import ask
from keylessfs.cli.terminal import CONFIG, JSON, say, say_json, say_table, size

_EXAMPLES = """\b
Examples:
  keylessfs snapshot create vault.toml monday
  keylessfs mount vault.toml /mnt/monday --snapshot monday
  keylessfs snapshot restore vault.toml monday
"""
_NAME = click.argument("name")


@click.group("snapshot", epilog=_EXAMPLES)
def group() -> None:
    """Create, list, delete and restore snapshots."""


@group.command(epilog=_EXAMPLES)
@CONFIG
@_NAME
def create(config: Path, name: str) -> None:
    """Keep the present state under NAME."""
    from keylessfs.upkeep.requests import CreateSnapshot, Done
    from keylessfs.upkeep.snapshots import check_name

    check_name(name)
    ask(config, CreateSnapshot(name), Done)
    say(f"Made snapshot {name}.")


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
        rows = [(x.name, x.time, f"{x.files:,}", size(x.bytes)) for x in found]
        say_table([("name", "made", "files", "size"), *rows], "")
