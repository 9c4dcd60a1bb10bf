"""The nodes of one tree that are in memory, and how to get the others."""

from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

import trio

from keylessfs.backends import Bytes
from keylessfs.volume.tree.blocked import Blocked
from keylessfs.volume.tree.node import Node

T = TypeVar("T")

_BYTES_AN_ENTRY = 100  # what Python adds to a key and a value
_BYTES_A_NODE = 300


class _Recent(Generic[T]):
    """What was used last, up to a total weight."""

    def __init__(self, capacity: int) -> None:
        self._room = capacity
        self._entries: OrderedDict[bytes, tuple[T, int]] = OrderedDict()

    def get(self, pointer: bytes) -> T | None:
        entry = self._entries.get(pointer)
        if entry is None:
            return None
        self._entries.move_to_end(pointer)
        return entry[0]

    def add(self, pointer: bytes, item: T, weight: int) -> None:
        self.drop(pointer)
        self._entries[pointer] = item, weight
        self._room -= weight
        while self._room < 0:
            self._room += self._entries.popitem(last=False)[1][1]

    def pointers(self) -> Iterable[bytes]:
        return self._entries.keys()

    def drop(self, pointer: bytes) -> None:
        if entry := self._entries.pop(pointer, None):
            self._room += entry[1]


class NodeCache:
    """A node as stored takes a tenth of the memory that it does parsed, so both forms are kept."""

    def __init__(
        self,
        read: Callable[[bytes], Awaitable[Bytes]],
        capacity: int,
        read_ahead: Callable[[bytes, Sequence[bytes]], None] | None = None,
    ) -> None:
        """`read_ahead` is shown a pointer that is about to be read, and all those of its parent."""
        self._read = read
        self._read_ahead = read_ahead
        self._parsed = _Recent[Node](capacity // 2)
        self._stored = _Recent[bytes](capacity // 2)
        # An operation holds on to the nodes that it waited for, so it ends however small the cache.
        self._held: WeakValueDictionary[bytes, Node] = WeakValueDictionary()
        self._loading: dict[bytes, trio.Event] = {}

    def cached(self, pointer: bytes, siblings: Sequence[bytes] = ()) -> Node:
        node = self._parsed.get(pointer) or self._at_hand(pointer)
        if node is None:
            raise Blocked(lambda: self.load(pointer, siblings))
        return node

    def _at_hand(self, pointer: bytes) -> Node | None:
        node, stored = self._held.get(pointer), self._stored.get(pointer)
        if node is None and stored is not None:
            node = Node.parse(stored)
        if node is not None:
            self._keep(pointer, node)
        return node

    async def load(self, pointer: bytes, siblings: Sequence[bytes] = ()) -> Node:
        while pointer in self._loading:
            await self._loading[pointer].wait()
        if node := self._parsed.get(pointer) or self._at_hand(pointer):
            return node
        if siblings and self._read_ahead:
            self._read_ahead(pointer, siblings)
        self._loading[pointer] = trio.Event()
        try:
            stored = bytes(await self._read(pointer))
        finally:
            self._loading.pop(pointer).set()
        node = Node.parse(stored)
        self.remember(pointer, node, stored)
        return node

    def remember(self, pointer: bytes, node: Node, stored: bytes) -> None:
        self._stored.add(pointer, stored, len(stored) + _BYTES_A_NODE)
        self._keep(pointer, node)

    def _keep(self, pointer: bytes, node: Node) -> None:
        self._parsed.add(pointer, node, node.size + _BYTES_AN_ENTRY * len(node.keys))
        self._held[pointer] = node

    def clear(self) -> None:
        """Have every node read again."""
        self.forget([*self._parsed.pointers(), *self._stored.pointers()])
        self._held.clear()

    def forget(self, pointers: Iterable[bytes]) -> None:
        """Make room: these are not likely to be wanted again."""
        for pointer in pointers:
            self._parsed.drop(pointer)
            self._stored.drop(pointer)
