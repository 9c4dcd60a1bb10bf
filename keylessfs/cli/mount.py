"""`keylessfs mount` and `keylessfs umount`."""

import dataclasses
from pathlib import Path

import click
from click.shell_completion import CompletionItem

from keylessfs.cli.config_argument import CONFIG
from keylessfs.cli.running import run
from keylessfs.cli.terminal import NO_WAIT, progress_bar, troubles_told_once
from keylessfs.errors import UsageError

_EXAMPLES = """\b
Examples:
  keylessfs mount vault.toml ~/vault
  keylessfs mount vault.toml ~/vault --shared
  keylessfs mount vault.toml /mnt/monday --snapshot monday
  sudo keylessfs mount vault.toml /srv/vault -o allow_other
"""
# No click.Path, which would stat a mount that may be dead.
_DIRECTORY = click.argument(
    "directory", metavar="DIR", shell_complete=lambda *_: [CompletionItem("", type="dir")]
)


@click.command(epilog=_EXAMPLES)
@CONFIG
@_DIRECTORY
@click.option("-f", "--foreground", is_flag=True, help="Stay, and log to the terminal.")
@click.option("--read-only", is_flag=True, help="Write nothing, and follow the writer's commits.")
@click.option("--shared", is_flag=True, help="Write in turns with other machines that do the same.")
@click.option("--snapshot", metavar="NAME", help="Mount a snapshot, read-only.")
@click.option("--steal", is_flag=True, help="Take over from a writer that did not unmount.")
@click.option("--accept-rollback", is_flag=True, help="Go on from an older state of the volume.")
@click.option(
    "-o",
    "texts",
    multiple=True,
    metavar="OPTS",
    help="ro, allow_other, allow_root, auto_unmount, [no]suid, [no]dev, [no]exec, sync, dirsync.",
)
def mount(
    config: Path,
    directory: str,
    foreground: bool,
    read_only: bool,
    shared: bool,
    snapshot: str | None,
    steal: bool,
    accept_rollback: bool,
    texts: tuple[str, ...],
) -> int:
    """Mount a volume on DIR.

    With enough backends to read but too few to write, it is mounted read-only.
    """
    from keylessfs.config import load
    from keylessfs.mount import launch
    from keylessfs.mount.options import Options
    from keylessfs.upkeep.access import settings_of

    options = Options.parse(texts)
    write = not (read_only or options.read_only or snapshot is not None)
    if steal and not write:
        raise UsageError("--steal is for writing. A read-only mount needs no lease.")
    if shared and not write:
        raise UsageError("--shared is for writing. A read-only mount follows every writer anyway.")
    loaded = load(config.absolute())
    settings = dataclasses.replace(
        settings_of(loaded),
        write=write,
        turns=write and (shared or loaded.mount.shared),
        steal=steal,
        accept_rollback=accept_rollback,
        snapshot=snapshot,
    )
    with troubles_told_once() as tell:
        return launch.mount(loaded, settings, directory, options, tell, run, foreground=foreground)


@click.command(epilog="\b\nExample:\n  keylessfs umount ~/vault")
@_DIRECTORY
@click.option("--force", is_flag=True, help="Even if it is in use, or changes can't be stored.")
@NO_WAIT
def umount(directory: str, force: bool, no_wait: bool) -> None:
    """Store everything, and unmount DIR.

    It returns once every backend has what was written, and warns of any that does not. Ctrl-C,
    or `umount --force` from another terminal, ends that wait.
    """
    from keylessfs.control.unmounting import unmount
    from keylessfs.progress import STORING

    with progress_bar() as show:

        def progress(stage: str, done: int, total: int) -> None:
            show(stage, done, total, unit="B" if stage.startswith(STORING) else "")

        run(lambda: unmount(directory, force=force, wait=not no_wait, progress=progress))
