"""A writable mount takes and prunes snapshots as `[snapshots]` says."""

import logging

import trio

from keylessfs.bugs import report_bug
from keylessfs.config import SnapshotsConfig
from keylessfs.errors import Error
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.snapshots.changes import has_changed
from keylessfs.volume.records import Snapshot
from keylessfs.volume.volume import Volume

log = logging.getLogger(__name__)

_LONGEST_SLEEP = 60.0
"""trio's clock stands still while the machine is suspended."""
_RETRY = 300.0
_PRUNE_EVERY = 3600.0


async def _newest(volume: Volume) -> Snapshot | None:
    found = await snapshots.oldest_first(volume)
    return next((each for _, each in reversed(found) if each.automatic), None)


async def _round(volume: Volume, plan: SnapshotsConfig) -> float:
    """Gives the seconds until the next."""
    pause = plan.every or _PRUNE_EVERY
    if plan.every:
        newest = await _newest(volume)
        age = (volume.settings.host.now() - newest.time) / 1e9 if newest else pause
        if 0 <= age < pause:  # one from the future must not put off all others
            pause -= age
        elif await has_changed(volume, newest) if newest else volume.usage.inodes > 1:
            await snapshots.create(volume)
    if plan.keep:
        await snapshots.prune(volume, plan.keep)
    return pause


async def follow(volume: Volume, plan: SnapshotsConfig) -> None:
    now = volume.settings.host.now
    while (plan.every or plan.keep) and not volume.taken_over:
        try:
            pause = await _round(volume, plan)
        except Error as error:
            log.warning("the scheduled snapshots are put off: %s", error)
            pause = min(plan.every or _RETRY, _RETRY)
        except Exception as error:  # the mount must outlive it
            report_bug("taking scheduled snapshots", error)
            return
        due, latest = now() / 1e9 + pause, trio.current_time() + pause
        while (left := min(due - now() / 1e9, latest - trio.current_time())) > 1e-3:
            await trio.sleep(min(left, _LONGEST_SLEEP))
