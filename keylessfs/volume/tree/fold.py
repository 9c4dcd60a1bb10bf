"""Fold sorted changes into an immutable B-tree, which gives a new root."""

from bisect import bisect_left
from collections.abc import Awaitable, Callable, Sequence
from operator import itemgetter

from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.volume.tree.node import EMPTY, Node
from keylessfs.volume.tree.node_cache import NodeCache

Change = tuple[bytes, bytes | None]
Save = Callable[[Node], Awaitable[tuple[bytes, bytes]]]
"""Stores a node, and gives its pointer and its stored form."""


class Fold:
    """A node that can't be read stays as it is, and the changes to it are left in `carried`."""

    def __init__(self, nodes: NodeCache, save: Save, node_size: int, ceiling: bytes | None) -> None:
        """No key under the root is at or above `ceiling`."""
        self._nodes = nodes
        self._save = save
        self._size = node_size
        self._ceiling = ceiling
        self._replaced: list[bytes] = []
        self.carried: list[Change] = []

    async def apply(self, root: Node, changes: Sequence[Change]) -> Node:
        root = await self._changed(root, changes)
        while len(pieces := root.split(self._size)) > 1:
            root = Node(root.level + 1, [], [])
            await self._adopt(root, pieces)
        while root.level and len(root.keys) == 1 and (child := await self._take(root.values[0])):
            root = child
        self._nodes.forget(self._replaced)
        return root if root.keys else EMPTY

    async def _take(self, pointer: bytes) -> Node | None:
        try:
            node = await self._nodes.load(pointer)
        except (Unreadable, Damaged):
            return None
        self._replaced.append(pointer)
        return node

    async def _adopt(self, parent: Node, children: Sequence[Node]) -> None:
        for child in children:
            pointer, stored = await self._save(child)
            self._nodes.remember(pointer, child, stored)
            parent.keys.append(child.keys[0])
            parent.values.append(pointer)

    async def _changed(self, node: Node, changes: Sequence[Change]) -> Node:
        """The node with the changes in it: unsaved, and of any size."""
        if not changes:
            return node
        if node.level == 0:
            return _merged(node, changes)

        cuts = [bisect_left(changes, key, key=itemgetter(0)) for key in node.keys[1:]]
        result = Node(node.level, [], [])
        # Small rewritten neighbours are pooled and cut anew, which both splits and merges them.
        pool = nothing = Node(node.level - 1, [], [])
        for key, pointer, start, end in zip(
            node.keys, node.values, [0, *cuts], [*cuts, len(changes)], strict=True
        ):
            wanted = start < end or (pool.keys and pool.size < self._size // 4)
            if wanted and (child := await self._take(pointer)):
                child = await self._changed(child, changes[start:end])
                if pool.keys and min(pool.size, child.size) >= self._size // 2:
                    await self._adopt(result, [pool])
                    pool = nothing
                *done, pool = pool.joined(child).split(self._size) or [nothing]
                await self._adopt(result, done)
            else:
                await self._adopt(result, [pool] if pool.keys else [])
                pool = nothing
                result.keys.append(key)
                result.values.append(pointer)
                if start < end:
                    await self._go_round(result, changes[start:end])
        small = pool.keys and pool.size < self._size // 4 and result.keys
        if small and (left := await self._take(result.values[-1])):
            del result.keys[-1], result.values[-1]
            pool = left.joined(pool)
        await self._adopt(result, pool.split(self._size))
        return result

    async def _go_round(self, parent: Node, changes: Sequence[Change]) -> None:
        """The parent's last child is unreadable. Keys that it can't hold get nodes after it."""
        below = len(changes)
        if self._ceiling is not None:
            below = bisect_left(changes, self._ceiling, key=itemgetter(0))
        self.carried += changes[:below]
        nodes = _merged(EMPTY, changes[below:]).split(self._size)
        for level in range(1, parent.level):
            await self._adopt(above := Node(level, [], []), nodes)
            nodes = above.split(self._size)
        await self._adopt(parent, nodes)


def _merged(leaf: Node, changes: Sequence[Change]) -> Node:
    keys: list[bytes] = []
    values: list[bytes] = []
    start = 0
    for key, value in changes:
        at = bisect_left(leaf.keys, key, start)
        if start < at:
            keys += leaf.keys[start:at]
            values += leaf.values[start:at]
        start = at + (at < len(leaf.keys) and leaf.keys[at] == key)
        if value is not None:
            keys.append(key)
            values.append(value)
    return Node(0, keys + leaf.keys[start:], values + leaf.values[start:])
