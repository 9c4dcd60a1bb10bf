"""Delete from the backends the objects of this volume that no kept commit reaches."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from keylessfs.backends import BackendError
from keylessfs.store.link import Link
from keylessfs.store.records import DATA, Kind, ObjectId
from keylessfs.upkeep import inventory
from keylessfs.upkeep.progress import Progress
from keylessfs.volume.tree import Tree
from keylessfs.volume.volume import Volume


@dataclass
class Swept:
    shares: int = 0
    skipped: list[str] = field(default_factory=list)
    """The backends that could not be swept."""


class Census:
    """The objects of one commit, at eight bytes each. A chance match only spares a dead one."""

    def __init__(self, prefixes: "array[int]", commit: ObjectId, next_pack: int) -> None:
        self._prefixes = np.sort(np.frombuffer(prefixes, np.uint64))
        self._commit = commit
        self._next_pack = next_pack

    @classmethod
    async def take(cls, catalog: Tree, commit: ObjectId, next_pack: int) -> "Census":
        prefixes = array("Q", [_prefix(ref.id) async for ref, _ in inventory.nodes(catalog)])
        async for pack in inventory.packs(catalog):
            prefixes.append(_prefix(pack.ref.id))
        return cls(prefixes, commit, next_pack)

    def __len__(self) -> int:
        return len(self._prefixes)

    def spares(self, object_id: ObjectId) -> bool:
        first_later = self._next_pack if object_id.kind is Kind.PACK else self._commit.number + 1
        if (object_id.epoch, object_id.number) >= (self._commit.epoch, first_later):
            return True
        prefix = np.uint64(_prefix(object_id))
        at = self._prefixes.searchsorted(prefix)
        return bool(at < len(self._prefixes) and self._prefixes[at] == prefix)


def _prefix(object_id: ObjectId) -> int:
    return int.from_bytes(object_id.nonce[:8])


async def sweep(volume: Volume, progress: Progress, *, verify: bool = False) -> Swept:
    """Needs the upkeep lock. With `verify`, a backend that still lists the dead is not swept."""
    writer = volume.writing()
    async with writer.lock:
        await writer.commit(checkpoint=True)
        catalog, commit, next_pack = (
            volume.view.catalog.stored(),
            writer.chain[0],
            writer.last.tail.pack,
        )
    census = await Census.take(catalog, commit, next_pack)
    # The commit before the newest is kept to fall back on, so it must not need the dead either.
    await writer.checkpoint()
    await writer.prune()
    volume.moves += 1
    return await delete_dead(volume, census, progress, dry_run=False, verify=verify)


async def delete_dead(
    volume: Volume, census: Census, progress: Progress, *, dry_run: bool, verify: bool = False
) -> Swept:
    swept, parse = Swept(), volume.store.secret.parse

    def dead_in(page: Sequence[str]) -> list[str]:
        return [name for name in page if (x := parse(name)) and not census.spares(x[0])]

    async def sweep_on(link: Link) -> None:
        async for page in link.pages(DATA, parse, len(census)):
            dead = dead_in(page)
            if not dry_run:
                await link.delete(dead)
            swept.shares += len(dead)
            progress("deleting dead shares", swept.shares, 0)
        if not dry_run:
            await link.call(link.backend.tidy, 1 << 20)
        if verify:
            async for page in link.pages(DATA, parse, len(census)):
                if dead_in(page):
                    raise BackendError("does not delete what it is told to")

    done = await volume.roster.run(volume.roster.usable(), sweep_on)
    members = {link.member for link in done}
    swept.skipped = [volume.roster.label(x) for x in volume.shape.places if x not in members]
    return swept
