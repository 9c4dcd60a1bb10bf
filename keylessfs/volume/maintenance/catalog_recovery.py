"""Bring back from older commits what lost nodes of the catalog held.

A pack's number always stands for the same bytes, so any ancestor's entry for it is right, and so is
a fork's for a pack from before it parted.
"""

from collections.abc import Sequence

from keylessfs.store.errors import Unreadable
from keylessfs.store.records import ObjectRef, decode, encode
from keylessfs.volume.history.ancestry import end_of
from keylessfs.volume.history.commits import History
from keylessfs.volume.maintenance.remains import Remains, Side
from keylessfs.volume.records import (
    EPOCHS,
    PACKS,
    SNAPSHOTS,
    TAKEN,
    epoch_key,
    pack_key,
    parse_pack,
)
from keylessfs.volume.state import State
from keylessfs.volume.tree.node import Node
from keylessfs.volume.tree.pruning import Gap, Pruning
from keylessfs.volume.view import View


async def _entries(view: View, gap: Gap, lost: list[Gap]) -> list[tuple[bytes, bytes]]:
    entries = [x async for page in view.catalog.items(*gap, lost) for x in page]
    return entries + [(k, v) for k, v in view.catalog.changes() if v is not None]


class CatalogRecovery:
    def __init__(self, volume: State, remains: Remains) -> None:
        self._writer = volume.writing()
        self._catalog = volume.view.catalog
        self._remains = remains
        self._head = volume.chain[-1]
        self._unseen: list[Gap] = []
        """The gaps that no older commit can read either."""
        self.gaps: list[Gap] = []
        self.restored: list[bytes] = []
        self.changed = False

    async def _load(self, pointer: bytes) -> Node:
        try:
            return await self._catalog.nodes.load(pointer)
        except Unreadable as error:
            await self._remains.confirm_loss(decode(pointer, ObjectRef), error)
            raise

    async def _may_stay(self, pointer: bytes) -> bool:
        """Part of an object can be read though it can't be rebuilt."""
        return await self._remains.is_whole(decode(pointer, ObjectRef))

    async def _pruned(self, *, cut: bool) -> tuple[Node, list[Gap]]:
        pruning = Pruning(self._load, self._writer.save_catalog_node, self._may_stay, cut=cut)
        return await pruning.apply(self._catalog.root), pruning.gaps

    async def recover(
        self, ancestors: Sequence[tuple[History, View]], forks: Sequence[Side]
    ) -> None:
        """Gives nothing up: the lost nodes stay, and the entries lie on top of them."""
        root, self.gaps = await self._pruned(cut=False)
        self._install(root)
        known = {key for key, _ in self._catalog.changes()}
        for gap in self.gaps:
            seen = False
            for history, view in ancestors:
                lost: list[Gap] = []
                entries = await _entries(view, gap, lost)
                if history.head.epoch != self._writer.lease.epoch:
                    end = end_of(history.head, history.commits[-1])
                    entries.append((epoch_key(history.head.epoch), encode(end)))
                await self._restore(entries, gap, known)
                seen |= not lost
            if not seen:
                self._unseen.append(gap)
            for fork in forks:
                shared = max(gap[0], PACKS[0]), min(gap[1], pack_key(fork.shared_packs))
                await self._restore(await _entries(fork.view, gap, []), shared, known)

    async def _restore(
        self, entries: list[tuple[bytes, bytes]], gap: Gap, known: set[bytes]
    ) -> None:
        for key, value in entries:
            if gap[0] <= key < gap[1] and key not in known and await self._fits(key, value):
                self._catalog.put(key, value)
                self.restored.append(key)
                self.changed = True
                known.add(key)

    async def _fits(self, key: bytes, value: bytes) -> bool:
        if key[:1] == PACKS[0]:
            return await self._remains.is_whole(parse_pack(value).ref)  # gc may have taken it
        return key[:1] in (TAKEN[0], EPOCHS[0], SNAPSHOTS[0])

    def touches(self, kind: tuple[bytes, bytes]) -> bool:
        return any(low < kind[1] and kind[0] < high for low, high in self.gaps)

    @property
    def loses_ancestry(self) -> bool:
        return any(low < EPOCHS[1] and EPOCHS[0] < high for low, high in self._unseen)

    async def cut(self) -> None:
        """Drop the lost nodes."""
        root, _ = await self._pruned(cut=True)
        self._install(root)
        if self.loses_ancestry:
            self._writer.retention.restart_ancestry(self._head)

    def _install(self, root: Node) -> None:
        if root is not self._catalog.root:
            self._catalog.root, self.changed = root, True
            self._writer.touch(checkpoint=True)  # no journal can tell of a new root
