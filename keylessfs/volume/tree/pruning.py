"""Rewrite a stored tree around the nodes that can't be read."""

from collections.abc import Awaitable, Callable

import trio

from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.volume.tree.btree import END
from keylessfs.volume.tree.fold import Save
from keylessfs.volume.tree.node import EMPTY, Node

Gap = tuple[bytes, bytes]
"""The range of keys that a lost node stood for."""


class Pruning:
    def __init__(
        self,
        load: Callable[[bytes], Awaitable[Node]],
        save: Save,
        may_stay: Callable[[bytes], Awaitable[bool]],
        *,
        cut: bool,
    ) -> None:
        """A readable node is stored anew unless it `may_stay`. With `cut`, lost ones go."""
        self._load = load
        self._save = save
        self._may_stay = may_stay
        self._cut = cut
        self.gaps: list[Gap] = []

    async def apply(self, root: Node) -> Node:
        """Gives the same root if nothing under it had to change."""
        pruned = await self._pruned(root, b"", END)
        return pruned if pruned.keys or pruned is root else EMPTY

    async def _pruned(self, node: Node, low: bytes, high: bytes) -> Node:
        if not node.level:
            return node
        await trio.lowlevel.checkpoint()
        result, bounds = Node(node.level, [], []), [low, *node.keys[1:], high]
        for at, (key, pointer) in enumerate(zip(node.keys, node.values, strict=True)):
            try:
                old = await self._load(pointer)
            except (Unreadable, Damaged):
                self.gaps.append((bounds[at], bounds[at + 1]))
                if self._cut:
                    continue
            else:
                child = await self._pruned(old, bounds[at], bounds[at + 1])
                if not child.keys:
                    continue
                if child is not old or not await self._may_stay(pointer):
                    pointer, _ = await self._save(child)
            result.keys.append(key)
            result.values.append(pointer)
        return node if result.values == node.values else result
