"""When a mount runs gc unasked."""

import logging

import trio

from keylessfs.errors import Error
from keylessfs.fs.filesystem import Filesystem
from keylessfs.store.errors import NoRoom
from keylessfs.upkeep.gc.collection import LAZY, THOROUGH, collect
from keylessfs.volume import catalog as catalogs

log = logging.getLogger(__name__)

_LOOK_EVERY = 2.0
_SHORT_PACKS = 64
_INODES_A_PACK = 1000  # walking this many costs about what one more object does


class Collector:
    """gc that nobody asks for: when much has died, short packs abound, or the disks are full."""

    def __init__(self, filesystem: Filesystem) -> None:
        self._filesystem = filesystem
        self._volume = filesystem.volume
        self._turn = trio.Lock()
        self.has_run = False
        self._left = 0
        """The garbage that the last gc itself made."""
        self._merged_below = self._counted_at = 0

    def _due(self) -> bool:
        volume, usage = self._volume, self._volume.usage
        full = any(conn.full for conn in volume.roster.conns) or volume.is_full
        if full or isinstance(volume.failure, NoRoom):
            return self._worthwhile()
        # In proportion to the volume, so that the cost of walking it stays in proportion to writes.
        return usage.garbage > max(
            volume.settings.sizes.garbage, usage.bytes // 4 + usage.inodes * 256
        )

    async def _is_littered(self) -> bool:
        """Whether many of the newest packs are short, whichever writer left them."""
        volume, end = self._volume, self._volume.maintenance.next_pack
        many = _SHORT_PACKS + volume.usage.inodes // _INODES_A_PACK
        if end - self._counted_at < many // 4 or end - self._merged_below < many:
            return False
        self._counted_at, short = end, volume.maintenance.short_pack
        packs = catalogs.packs(volume.catalog(), max(self._merged_below, end - 16 * many), lost=[])
        return sum([pack.length < short async for pack in packs]) >= many

    def _worthwhile(self) -> bool:
        dying = self._filesystem.inodes.doomed
        return bool(dying) or self._volume.usage.garbage > self._left

    async def reclaim(self, waste: float = THOROUGH, *, littered: bool = False) -> bool:
        waited = self._turn.locked()
        async with self._turn:
            if not (littered or self._worthwhile()):
                return waited
            version, self.has_run = self._volume.files.version, True
            try:
                for warning in (await collect(self._filesystem, waste)).given_up:
                    log.warning("%s", warning)
                self._merged_below = self._volume.maintenance.next_pack
            finally:
                # What was deleted meanwhile came too late for this gc, and is worth another.
                unchanged = self._volume.files.version == version
                self._left = self._volume.usage.garbage if unchanged else 0
        return True

    async def run(self) -> None:
        delay = _LOOK_EVERY
        await self._volume.free_space()
        while not self._volume.taken_over:
            await trio.sleep(delay)
            try:
                if self._due():
                    await self.reclaim(THOROUGH if self._volume.is_full else LAZY)
                elif await self._is_littered():
                    await self.reclaim(LAZY, littered=True)
                delay = _LOOK_EVERY
            except Error as error:
                log.warning("gc is put off: %s", error)
                delay = min(2 * delay, 60)
