"""How much is stored only for snapshots.

Each holds what the next one no longer points to. That is worked out from their difference, once,
and noted in the catalog, so that `status` has only the newest to compare with the present.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import aclosing, suppress
from itertools import pairwise

import trio

from keylessfs.fs.records import EXTENT, parse_extent
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.volume import catalog
from keylessfs.volume.records import GRANULE, Snapshot, granules
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.tree.diff import differences
from keylessfs.volume.volume import Volume

_MOST_PACKS = 20_000


class _Superseded:
    """What an old tree points to where a new one differs, less what the new one has there."""

    def __init__(self) -> None:
        self._old: dict[int, int] = defaultdict(int)
        self._new: dict[int, int] = defaultdict(int)
        self._settled = 0

    @property
    def bytes(self) -> int:
        left = (bitmap & ~self._new.get(pack, 0) for pack, bitmap in self._old.items())
        return self._settled + GRANULE * sum(map(int.bit_count, left))

    async def count(self, old: Tree, new: Tree) -> int:
        async with aclosing(differences(old, new)) as found:
            async for key, was, now in found:
                if key[8:9] != EXTENT or not any(key[:8]):
                    continue
                for value, packs in (was, self._old), (now, self._new):
                    if value:
                        extent = parse_extent(value)
                        length = extent.stored or extent.length
                        packs[extent.pack] |= granules(extent.offset, length)
                if len(self._old) + len(self._new) > _MOST_PACKS:
                    self._settled = self.bytes
                    self._old.clear()
                    self._new.clear()
        return self.bytes


async def account(volume: Volume, ordered: Sequence[Snapshot]) -> None:
    """Bring the notes up to date, after snapshots were made or deleted."""
    frozen, noted = volume.freeze(), await catalog.holdings(volume.catalog())
    for older, newer in pairwise(ordered):
        if noted.pop(pair := (older.time, newer.time), None) is None:
            with suppress(Unreadable, Damaged):  # `held` meets the same, and status tells of it
                size = await _Superseded().count(frozen.tree_of(older), frozen.tree_of(newer))
                volume.maintenance.note_holding(pair, size)
    for pair in noted:
        volume.maintenance.note_holding(pair, None)


async def held(volume: Volume, ordered: Sequence[Snapshot], seconds: float) -> tuple[int, bool]:
    """Bytes before coding, and whether there was time to count them all."""
    frozen, noted = volume.freeze(), await catalog.holdings(volume.catalog())
    total, deadline, complete = 0, trio.current_time() + seconds, True
    for older, newer in zip(ordered, [*ordered[1:], None], strict=False):
        if newer and (size := noted.get((older.time, newer.time))) is not None:
            total += size
            continue
        tally, later = _Superseded(), frozen.tree_of(newer) if newer else frozen.files
        with trio.move_on_at(deadline) as scope:
            await tally.count(frozen.tree_of(older), later)
        total, complete = total + tally.bytes, complete and not scope.cancelled_caught
    return total, complete
