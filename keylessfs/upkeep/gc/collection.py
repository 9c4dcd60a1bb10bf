"""Free the space of what no file or snapshot points to any more."""

import msgspec

from keylessfs.errors import Error
from keylessfs.fs.filesystem import Filesystem
from keylessfs.progress import Progress, silent
from keylessfs.store.errors import NoRoom, Unavailable
from keylessfs.store.records import padded_size
from keylessfs.upkeep.gc.marking import mark
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.records import GRANULE, Pack
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.volume import Frozen, Volume

THOROUGH, LAZY = 0.02, 0.5
"""The part of a pack that must be dead for it to be repacked: on request, and unasked."""
_DAMAGED = "a damaged pack was left as it is"


class Collected(msgspec.Struct):
    dropped: int = 0
    repacked: int = 0
    freed: int = 0
    """In bytes before coding."""
    shares: int = 0
    notes: list[str] = []
    given_up: list[str] = []
    """Those of the notes that say what is no longer kept."""


class _Collection:
    def __init__(self, volume: Volume, waste: float, progress: Progress, *, dry_run: bool) -> None:
        self.volume = volume
        self.waste = waste
        self.progress = progress
        self.dry_run = dry_run
        self.result = Collected()
        self.repacking = True
        self.unswept = False
        self.force = False

    async def weigh(self, frozen: Frozen) -> None:
        volume, horizon = self.volume, frozen.next_pack
        step, first = volume.settings.sizes.packs_a_pass, 0
        # The catalog is taken anew for each pass: a sweep for room deletes its older nodes.
        while (first := await _lowest(catalog := volume.catalog(), first, horizon)) < horizon:
            window = range(first, min(first + step, horizon))
            live = await mark(frozen, catalog, window, self.progress)
            wasteful = []
            async for pack in catalogs.packs(catalog, window.start, window.stop):
                bitmap = live.get(pack.ref.id.number, 0)
                if not bitmap:
                    self.drop(pack)
                elif self.is_wasteful(pack, bitmap):
                    wasteful.append((pack, bitmap))
            wasteful.sort(key=lambda each: _size(each[1]))
            for done, (pack, bitmap) in enumerate(wasteful):
                self.progress("repacking", done, len(wasteful))
                if self.dry_run or (self.repacking and await self.repack(pack, bitmap)):
                    self.result.repacked += 1
                    self.result.freed += pack.ref.size - _size(bitmap)
            first = window.stop

    def is_wasteful(self, pack: Pack, bitmap: int) -> bool:
        if not self.waste:
            return bitmap.bit_count() < -(-pack.length // GRANULE)
        return _size(bitmap) <= pack.ref.size * (1 - self.waste)

    def drop(self, pack: Pack) -> None:
        self.result.dropped += 1
        self.result.freed += pack.ref.size
        if not self.dry_run:
            self.volume.maintenance.drop_pack(pack)
            self.unswept = True

    async def repack(self, pack: Pack, bitmap: int) -> bool:
        volume = self.volume
        members = volume.codec.layout.members
        try:
            if len(volume.roster.usable(members)) < len(members):
                raise Unavailable("a backend is away")
            await self.make_room(_size(bitmap))
            await volume.maintenance.repack(pack, bitmap)
        except Unavailable as error:
            self.repacking = False
            self.result.notes.append(f"partly dead packs were left as they are: {error}")
            return False
        except Error as error:
            if volume.taken_over:
                raise
            if not any(note.startswith(_DAMAGED) for note in self.result.notes):
                self.result.notes.append(f"{_DAMAGED}: {error}")
            return False
        self.unswept = True
        return True

    async def make_room(self, size: int) -> None:
        maintenance = self.volume.maintenance
        if (room := await maintenance.room_to_repack()) < size and self.unswept:
            await self.sweep()
            room = await maintenance.room_to_repack()
        if room < size:
            raise NoRoom("there is no room to repack them in")

    async def sweep(self) -> list[str]:
        swept = await self.volume.maintenance.retire_objects(self.progress, force=self.force)
        self.result.notes += [note for note in swept.notes if note not in self.result.notes]
        self.result.given_up += swept.given_up
        self.result.shares += swept.shares
        self.unswept = False
        return swept.skipped


async def _lowest(catalog: Tree, first: int, horizon: int) -> int:
    async for pack in catalogs.packs(catalog, first, horizon):
        return pack.ref.id.number
    return horizon


def _size(bitmap: int) -> int:
    return padded_size(bitmap.bit_count() * GRANULE)


async def collect(
    filesystem: Filesystem,
    waste: float = THOROUGH,
    progress: Progress = silent,
    *,
    purge: bool = False,
    force: bool = False,
) -> Collected:
    volume = filesystem.volume
    volume.require_writable()
    collection = _Collection(volume, 0 if purge else waste, progress, dry_run=False)
    collection.force = force
    async with volume.maintenance.holding_objects():
        await filesystem.reaper.drain()
        sealed = await volume.maintenance.seal(lambda x, packs: mark(x, x.catalog, packs, silent))
        await collection.weigh(sealed)
        volume.usage.garbage -= sealed.usage.garbage
        if skipped := await collection.sweep():
            collection.result.notes.append(f"{', '.join(skipped)} could not be swept")
    return collection.result


async def estimate(volume: Volume, progress: Progress = silent) -> Collected:
    """What `collect` would free. Changes nothing."""
    collection = _Collection(volume, THOROUGH, progress, dry_run=True)
    async with volume.maintenance.holding_objects():
        frozen = volume.freeze()
        await collection.weigh(frozen)
        collection.result.shares = await volume.maintenance.count_dead(frozen, progress)
    return collection.result
