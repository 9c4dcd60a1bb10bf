"""`keylessfs gc`, `replace`, `reshape` and `refresh`."""

import os
from pathlib import Path

import click

from keylessfs.cli.config_argument import CONFIG
from keylessfs.cli.init import ALLOW_WEAK, OPTIONS, SCHEME, THRESHOLD, split_options
from keylessfs.cli.running import ask
from keylessfs.cli.terminal import say, size, warn
from keylessfs.errors import UsageError

_RESHAPES = """\b
Examples:
  keylessfs reshape vault.toml --add /mnt/d --add s3://bucket/e --threshold 3
  keylessfs reshape vault.toml --remove usb
  keylessfs reshape vault.toml --scheme perfect
"""


@click.command(epilog="\b\nExample:\n  keylessfs gc vault.toml --dry-run")
@CONFIG
@click.option("--dry-run", is_flag=True, help="Only say what would be freed.")
@click.option("--purge", is_flag=True, help="Leave no deleted byte in what is kept.")
@click.option(
    "--force",
    is_flag=True,
    help="With --purge, also delete what is kept for a lagging backend or a late commit.",
)
def gc(config: Path, dry_run: bool, purge: bool, force: bool) -> None:
    """Free the space of deleted and overwritten files."""
    from keylessfs.upkeep.gc.collection import Collected
    from keylessfs.upkeep.requests import Collect

    if force and not purge:
        raise UsageError("--force goes with --purge")
    done = ask(config, Collect(dry_run, purge, force), Collected)
    warn(done.notes)
    will = "to be " if dry_run else ""
    say(
        f"{'Would free' if dry_run else 'Freed'} {size(done.freed)} before coding: "
        f"{done.dropped:,} packs {will}dropped, {done.repacked:,} {will}repacked, "
        f"{done.merged:,} {will}merged, "
        f"{done.shares:,} shares {'dead already' if dry_run else 'deleted'}."
    )


@click.command(
    short_help="Rebuild a dead or retiring backend at a new place.",
    epilog="\b\nExample:\n  keylessfs replace vault.toml usb /media/new-usb",
)
@CONFIG
@click.argument("backend")
@click.argument("new_url")
def replace(config: Path, backend: str, new_url: str) -> None:
    """Rebuild a dead or retiring BACKEND at a new place, and update CONFIG."""
    from keylessfs.config import load, locate
    from keylessfs.upkeep.requests import Done, Replace, Retire

    before, name = load(config).backends, _meant(config, backend)
    place = locate(new_url, Path.cwd()).url
    warn(ask(config, Replace(str(config.absolute()), os.getcwd(), name, new_url), Done).notes)
    if any(each.name == name and each.url == place for each in before):
        say(f"{place} has been filled anew.")
    elif all(each.url != place for each in before):
        say(f"{place} has taken the place of {backend}.")
    else:
        say(f"Nothing was rebuilt: {backend} has left already, and {config} lists the new place.")
    left = ask(config, Retire(place), Done).notes
    warn(left)
    if not left:
        say("Shares on replaced backends no longer help to open the volume.")


def _meant(config: Path, backend: str) -> str:
    """A backend's name: a mount that does the work has another working directory."""
    from keylessfs.config import find_even_removed, load

    return find_even_removed(load(config), backend).name


@click.command(short_help="Change the backends, threshold or scheme.", epilog=_RESHAPES)
@CONFIG
@click.option("--add", multiple=True, metavar="URL", help="A new backend.")
@click.option("--remove", multiple=True, metavar="BACKEND", help="One to empty and leave.")
@THRESHOLD
@SCHEME
@OPTIONS
@ALLOW_WEAK
def reshape(
    config: Path,
    add: tuple[str, ...],
    remove: tuple[str, ...],
    threshold: int | None,
    scheme: str | None,
    options: tuple[str, ...],
    allow_weak: bool,
) -> None:
    """Change the backends, threshold or scheme of a volume, even while it is in use.

    All data is coded anew, so the backends need room for both copies. If it is interrupted,
    run it again.
    """
    from keylessfs.config import load
    from keylessfs.upkeep.membership.commands import ReshapeOptions
    from keylessfs.upkeep.requests import Done, Reshape

    chosen, files = split_options(options)
    leaving = [_meant(config, backend) for backend in remove]
    name, paths = scheme and scheme.strip().lower(), {k: str(v) for k, v in files.items()}
    requested = ReshapeOptions(add, leaving, threshold, name, chosen, allow_weak, paths)
    warn(ask(config, Reshape(str(config.absolute()), os.getcwd(), requested), Done).notes)
    now = load(config)
    say(
        f"The volume is now {now.scheme}, with threshold {now.threshold}. "
        "Update the config on other machines too."
    )


@click.command(
    short_help="Make the shares stolen until now worthless.",
    epilog="\b\nExample:\n  keylessfs refresh vault.toml",
)
@CONFIG
def refresh(config: Path) -> None:
    """Share everything secret anew, so that shares stolen until now become worthless."""
    from keylessfs.upkeep.requests import Done, Refresh

    warn(ask(config, Refresh(), Done).notes)
    say("Shares from before now no longer combine with the ones that the volume uses.")
