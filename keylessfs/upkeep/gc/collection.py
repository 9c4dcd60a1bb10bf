"""Free the space of what no file or snapshot points to any more."""

import logging

import msgspec
import trio

from keylessfs.errors import Error
from keylessfs.fs.filesystem import Filesystem
from keylessfs.progress import Progress, silent
from keylessfs.store.errors import NoRoom, Unavailable
from keylessfs.store.records import padded_size
from keylessfs.upkeep.gc.marking import mark
from keylessfs.volume.history.retention import spare, spare_kept
from keylessfs.volume.maintenance import inventory
from keylessfs.volume.maintenance.repack import move
from keylessfs.volume.maintenance.sweep import (
    MAKING_ROOM,
    Verdicts,
    census_of,
    delete_dead,
    list_commits,
    older_than,
    sweep,
)
from keylessfs.volume.records import GRANULE, Pack, pack_key
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.view import View
from keylessfs.volume.volume import Volume

log = logging.getLogger(__name__)

THOROUGH, LAZY = 0.02, 0.5
"""The part of a pack that must be dead for it to be repacked: on request, and unasked."""
_LOOK_EVERY = 2.0
_DAMAGED = "a damaged pack was left as it is"


class Collected(msgspec.Struct):
    dropped: int = 0
    repacked: int = 0
    freed: int = 0
    """In bytes before coding."""
    shares: int = 0
    notes: list[str] = []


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

    async def weigh(self, view: View, files: Tree, horizon: int) -> None:
        """Packs below the horizon were sealed before this tree, so no later tree needs more."""
        step, first = self.volume.settings.sizes.packs_a_pass, 0
        # The catalog is taken anew for each pass: a sweep for room deletes its older nodes.
        while (first := await _lowest(catalog := view.catalog.frozen(), first, horizon)) < horizon:
            window = range(first, min(first + step, horizon))
            live = await mark(view, files, catalog, window, self.progress)
            wasteful = []
            async for pack in inventory.packs(catalog, window.start, window.stop):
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
            self.volume.view.catalog.put(pack_key(pack.ref.id.number), None)
            self.volume.moves += 1
            self.unswept = True

    async def repack(self, pack: Pack, bitmap: int) -> bool:
        volume = self.volume
        members = volume.codec.layout.members
        try:
            if len(volume.roster.usable(members)) < len(members):
                raise Unavailable("a backend is away")
            await self.make_room(_size(bitmap))
            await move(volume, pack, bitmap)
        except Unavailable as error:
            self.repacking = False
            self.result.notes.append(f"partly dead packs were left as they are: {error}")
            return False
        except Error as error:
            if volume.writing().lease.lost:
                raise
            if not any(note.startswith(_DAMAGED) for note in self.result.notes):
                self.result.notes.append(f"{_DAMAGED}: {error}")
            return False
        self.unswept = True
        return True

    async def make_room(self, size: int) -> None:
        volume = self.volume
        await volume.room.measure(volume.codec)
        if volume.room.spare < size and self.unswept:
            await self.sweep()
            await volume.room.measure(volume.codec)
        if volume.room.spare < size:
            raise NoRoom("there is no room to repack them in")

    async def sweep(self) -> list[str]:
        swept = await sweep(self.volume, self.progress, force=self.force)
        self.result.notes += [note for note in swept.notes if note not in self.result.notes]
        self.result.shares += swept.shares
        self.unswept = False
        return swept.skipped


async def _lowest(catalog: Tree, first: int, horizon: int) -> int:
    async for pack in inventory.packs(catalog, first, horizon):
        return pack.ref.id.number
    return horizon


def _size(bitmap: int) -> int:
    return padded_size(bitmap.bit_count() * GRANULE)


async def _shed(volume: Volume) -> None:
    """Let go of packs that found no room and whose files are deleted. Needs the writer's lock."""
    view, packer = volume.view, volume.writing().packer
    packer.seal()
    for sealed in list(packer.sealed.values()):
        await sealed.tried.wait()
    failed = [number for number, sealed in packer.sealed.items() if sealed.error]
    if not failed:
        return
    window = range(min(failed), max(failed) + 1)
    live = await mark(view, view.files.frozen(), view.catalog.frozen(), window, silent)
    for number in failed:
        if number not in live and number in packer.sealed and packer.sealed[number].error:
            ref = packer.abandon(number)
            codec = volume.store.codec_of(ref)
            holders, names = volume.store.holders(codec, ref.id), codec.names(ref.id)
            await volume.roster.run(
                [conn for conn in holders if conn.usable],
                lambda conn: conn.delete([names[holders[conn]]]),  # noqa: B023 - awaited here
            )


async def collect(
    filesystem: Filesystem,
    waste: float = THOROUGH,
    progress: Progress = silent,
    *,
    purge: bool = False,
    force: bool = False,
) -> Collected:
    volume = filesystem.volume
    writer, view = volume.writing(), volume.view
    collection = _Collection(volume, 0 if purge else waste, progress, dry_run=False)
    collection.force = force
    async with volume.upkeep:
        await filesystem.reaper.drain()
        async with writer.lock:
            if isinstance(writer.failure or writer.packer.failure, NoRoom):
                await _shed(volume)
            writer.packer.seal()
            horizon, garbage = writer.packer.number, view.usage.garbage
            await writer.commit(checkpoint=True)
            files = view.files.stored()
        await collection.weigh(view, files, horizon)
        view.usage.garbage -= garbage
        if skipped := await collection.sweep():
            collection.result.notes.append(f"{', '.join(skipped)} could not be swept")
    volume.room.expire()
    return collection.result


async def estimate(volume: Volume, progress: Progress = silent) -> Collected:
    """What `collect` would free. Changes nothing."""
    collection = _Collection(volume, THOROUGH, progress, dry_run=True)
    async with volume.upkeep:
        view, head = volume.view, volume.chain[-1]
        files, catalog = view.files.frozen(), view.catalog.frozen()
        horizon = view.packer.number if view.packer else view.tail.pack
        await collection.weigh(view, files, horizon)
        needed, outsiders = await census_of(catalog), await volume.outsiders_now()
        kept, listing = older_than(volume.whole, head), await list_commits(volume)
        await spare_kept(needed, view, listing, kept, volume.shape.layouts)
        for fork in outsiders.forks:
            await spare(needed, fork.view)
        verdicts = Verdicts(needed, head, horizon, volume.ancestry, outsiders)
        swept = await delete_dead(volume, volume.roster.usable(), verdicts, progress, dry_run=True)
        collection.result.shares = swept.shares
    return collection.result


class Collector:
    """gc that nobody asks for: when enough has died, or the backends are full."""

    def __init__(self, filesystem: Filesystem) -> None:
        self._filesystem = filesystem
        self._volume = filesystem.volume
        self._turn = trio.Lock()
        self._left = 0
        """The garbage that the last gc itself made."""

    def _due(self) -> bool:
        writer, usage = self._volume.writing(), self._volume.view.usage
        full = any(conn.full for conn in self._volume.roster.conns) or self._volume.room.free <= 0
        if full or isinstance(writer.failure, NoRoom):
            return self._worthwhile()
        # In proportion to the volume, so that the cost of walking it stays in proportion to writes.
        return usage.garbage > max(writer.sizes.garbage, usage.bytes // 4 + usage.inodes * 256)

    def _worthwhile(self) -> bool:
        dying = self._filesystem.inodes.doomed
        return bool(dying) or self._volume.view.usage.garbage > self._left

    async def reclaim(self, waste: float = THOROUGH) -> bool:
        waited = self._turn.locked()
        async with self._turn:
            if not self._worthwhile():
                return waited
            version = self._volume.files.version
            try:
                for note in (await collect(self._filesystem, waste)).notes:
                    if note.startswith(MAKING_ROOM):
                        log.warning("%s", note)
            finally:
                # What was deleted meanwhile came too late for this gc, and is worth another.
                unchanged = self._volume.files.version == version
                self._left = self._volume.view.usage.garbage if unchanged else 0
        return True

    async def run(self) -> None:
        delay = _LOOK_EVERY
        await self._volume.free_space()
        while not self._volume.writing().lease.lost:
            await trio.sleep(delay)
            try:
                if self._due():
                    await self.reclaim(LAZY if self._volume.room.free > 0 else THOROUGH)
                delay = _LOOK_EVERY
            except Error as error:
                log.warning("gc is put off: %s", error)
                delay = min(2 * delay, 60)
