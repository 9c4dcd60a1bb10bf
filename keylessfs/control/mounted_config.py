"""Find the config of the volume that is mounted on a directory."""

import os
from pathlib import Path

from keylessfs.config import load
from keylessfs.control import mount_table
from keylessfs.control.client import daemon_of
from keylessfs.errors import Error, UsageError


async def config_of(mounted: mount_table.Mounted) -> Path:
    instead = "Give the volume's TOML file instead."
    # A config can name a program to run, so it is never taken on another user's word.
    if mounted.owner != os.geteuid():
        raise UsageError(f"{mounted.path} was mounted by user {mounted.owner}. {instead}")
    async with daemon_of(mounted) as daemon:
        if daemon is None or daemon.config is None:
            raise Error(f"the daemon of {mounted.path} does not tell its config. {instead}")
    if not (path := Path(daemon.config)).is_file():
        raise Error(f"{mounted.path} was mounted with {path}, which is no longer there. {instead}")
    config = load(path)
    same_places = any(location.url in daemon.urls for location in config.backends)
    if not same_places or config.id not in (None, daemon.volume):
        raise Error(
            f"{mounted.path} was mounted with {path}, which now describes another volume. {instead}"
        )
    return path
