"""The nodes of one tree that are in memory, and how to get the others."""

from collections import OrderedDict
from collections.abc import Awaitable, Callable
from weakref import WeakValueDictionary

import trio

from keylessfs.backends import Bytes
from keylessfs.volume.blocked import Blocked
from keylessfs.volume.node import Node

_BYTES_AN_ENTRY = 100  # what Python adds to a key and a value


class Nodes:
    def __init__(self, read: Callable[[bytes], Awaitable[Bytes]], capacity: int) -> None:
        self._read = read
        self._capacity = capacity
        self._weight = 0
        self._cache: OrderedDict[bytes, tuple[Node, int]] = OrderedDict()
        # An operation holds on to the nodes that it waited for, so it ends however small the cache.
        self._held: WeakValueDictionary[bytes, Node] = WeakValueDictionary()
        self._loading: dict[bytes, trio.Event] = {}

    def cached(self, pointer: bytes) -> Node:
        entry = self._cache.get(pointer)
        if entry is None:
            if (node := self._held.get(pointer)) is None:
                raise Blocked(lambda: self.load(pointer))
            return node
        self._cache.move_to_end(pointer)
        return entry[0]

    async def load(self, pointer: bytes) -> Node:
        while pointer in self._loading:
            await self._loading[pointer].wait()
        if pointer in self._cache or pointer in self._held:
            return self.cached(pointer)
        self._loading[pointer] = trio.Event()
        try:
            node = Node.parse(await self._read(pointer))
        finally:
            self._loading.pop(pointer).set()
        self.remember(pointer, node)
        return node

    def remember(self, pointer: bytes, node: Node) -> None:
        weight = node.size + _BYTES_AN_ENTRY * len(node.keys)
        self._cache[pointer] = node, weight
        self._held[pointer] = node
        self._weight += weight
        while self._weight > self._capacity:
            self._weight -= self._cache.popitem(last=False)[1][1]
