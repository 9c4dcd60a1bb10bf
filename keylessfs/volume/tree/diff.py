"""The keys in which two trees differ. Subtrees that they share are never read."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import NamedTuple

import trio

from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.tree.node import Node


class Difference(NamedTuple):
    key: bytes
    old: bytes | None
    new: bytes | None


class _Cursor:
    def __init__(self, tree: Tree) -> None:
        self._nodes = tree.nodes
        self.ahead: list[tuple[int, bytes, bytes]] = []
        """(level, key, value), the next one last. Above level 0 the value is a pointer."""
        self._push(tree.root)

    def _push(self, node: Node) -> None:
        pairs = zip(node.keys[::-1], node.values[::-1], strict=True)
        self.ahead += [(node.level, key, value) for key, value in pairs]

    @property
    def level(self) -> int:
        return self.ahead[-1][0] if self.ahead else 0

    async def descend(self) -> None:
        await trio.lowlevel.checkpoint()
        self._push(await self._nodes.load(self.ahead.pop()[2]))


async def _stored(old: Tree, new: Tree) -> AsyncGenerator[Difference, None]:
    before, after = _Cursor(old), _Cursor(new)
    left, right = before.ahead, after.ahead
    while left or right:
        level = max(before.level, after.level)
        if left and right and left[-1] == right[-1]:
            left.pop(), right.pop()
        elif level:
            for cursor in [each for each in (before, after) if each.level == level]:
                await cursor.descend()
        elif not right or (left and left[-1][1] < right[-1][1]):
            yield Difference(left[-1][1], left.pop()[2], None)
        elif not left or right[-1][1] < left[-1][1]:
            yield Difference(right[-1][1], None, right.pop()[2])
        else:
            yield Difference(left[-1][1], left.pop()[2], right.pop()[2])


async def differences(old: Tree, new: Tree) -> AsyncGenerator[Difference, None]:
    """In the order of keys. Neither tree may change meanwhile."""
    unfolded = sorted({key for tree in (old, new) for key, _ in tree.changes()}, reverse=True)
    async with aclosing(_stored(old, new)) as stored:
        following = await anext(stored, None)
        while following or unfolded:
            if following and not (unfolded and unfolded[-1] <= following.key):
                yield following
                following = await anext(stored, None)
                continue
            key = unfolded.pop()
            if following and following.key == key:
                following = await anext(stored, None)
            was, now = await when_unblocked(old.get, key), await when_unblocked(new.get, key)
            if was != now:
                yield Difference(key, was, now)
