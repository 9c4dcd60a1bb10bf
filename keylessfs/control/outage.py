"""Find a mount that waits for the line, without the backends that would name it in their lease."""

import os
from contextlib import suppress

import msgspec

from keylessfs.config import Config
from keylessfs.control import mount_table
from keylessfs.control.client import Silent, daemon_of
from keylessfs.upkeep import requests
from keylessfs.upkeep.status import Status


async def status_of_waiting_mount(config: Config) -> Status | None:
    """The word of this config's mount, if it is waiting for backends that are out of reach."""
    for mounted in mount_table.of_config(config.path):
        if os.geteuid() in (0, mounted.owner) and (found := await _ask(config, mounted)):
            return found
    return None


async def _ask(config: Config, mounted: mount_table.Mounted) -> Status | None:
    with suppress(Silent):  # the way through the lease meets that too, and reports it
        async with daemon_of(mounted) as daemon:
            ours = daemon and any(x.url in daemon.urls for x in config.backends)
            if daemon and ours and (await daemon.upload()).waiting:
                return msgspec.convert(await daemon.ask(request=requests.Status()), Status)
    return None
