"""Copy to `/lost+found` what was accepted in a turn that another writer took over."""

import logging
import os
from datetime import UTC, datetime

from keylessfs.fs.filesystem import Filesystem
from keylessfs.progress import silent
from keylessfs.upkeep.fsck.fork_rescue import Copies

log = logging.getLogger(__name__)


async def rescue(lost: Filesystem, head: Filesystem) -> bool:
    """Ends with a commit. Run again, it goes on where it stopped.

    Gives False if a part could not be read that a backend which was away may hold.
    """
    maintenance, epoch = head.volume.maintenance, lost.volume.epoch
    async with maintenance.exclusive():
        copies, heard_all = None, head.volume.roster.roll_call()
        if (unsaved := lost.volume.unsaved_since) is not None:
            when = datetime.fromtimestamp(unsaved // 10**9, UTC)
            name = f"turn-{when:%Y-%m-%dT%H%M%SZ}-{epoch & 0xFFFFFF:06x}".encode()
            copies = Copies(head, name, await lost.volume.open_for_rescue(head.volume), silent)
            await copies.tree(lost, [name], [head])
        await head.sync()
        if copies and copies.waiting and not heard_all():
            return False
        for fork in await head.volume.forks():
            if fork.tip.epoch != epoch:
                continue
            if await head.volume.builds_on(lost.volume.chain[-1]):
                # A commit that came too late has nothing that the memory lacked.
                await maintenance.absorb(fork)
            else:
                log.error(
                    "the next writer did not see what this machine had stored, so that is kept as "
                    "a fork. Run `keylessfs fsck --repair` to copy it to /lost+found."
                )
    if copies and copies.copied:
        log.warning(
            "the files that were changed in the lost turn are in %s: %d, of which %d incomplete",
            *(os.fsdecode(copies.place), copies.copied, copies.incomplete),
        )
    elif copies:
        log.warning("the lost turn had no file that the volume lacks")
    return True
