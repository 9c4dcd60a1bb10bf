"""One node of a B-tree."""

from bisect import bisect_left
from itertools import accumulate, repeat
from operator import add

import msgspec

from keylessfs.backends import Bytes
from keylessfs.store.errors import Damaged
from keylessfs.store.records import decode, encode
from keylessfs.volume import compression

_ENTRY_OVERHEAD = 4
_LARGEST = 4 << 20


class Node(msgspec.Struct, frozen=True, array_like=True, weakref=True):
    """Sorted keys. A leaf (level 0) has their values; others have pointers to children.

    A child holds the keys from its own up to the next child's.
    """

    level: int
    keys: list[bytes]
    values: list[bytes]

    def __repr__(self) -> str:
        return f"<node of level {self.level}>"

    @property
    def size(self) -> int:
        lengths = len(b"".join(self.keys)) + len(b"".join(self.values))
        return lengths + _ENTRY_OVERHEAD * len(self.keys)

    def joined(self, right: "Node") -> "Node":
        return Node(self.level, self.keys + right.keys, self.values + right.values)

    def split(self, target: int) -> list["Node"]:
        """Pieces of about equal size, near `target`."""
        size = self.size
        if size <= target * 3 // 2:
            return [self] if self.keys else []
        each = size // round(size / target)
        lengths = map(add, map(len, self.keys), map(len, self.values))
        ends = list(accumulate(map(add, lengths, repeat(_ENTRY_OVERHEAD)), initial=0))
        # With one child a piece, the level above would be no smaller than this one.
        fewest, pieces, start = 2 if self.level else 1, [], 0
        while start < len(self.keys):
            end = max(bisect_left(ends, ends[start] + each), start + fewest)
            pieces.append(Node(self.level, self.keys[start:end], self.values[start:end]))
            start = end
        return pieces

    def stored(self, *, compress: bool) -> bytes:
        return compression.wrap(encode(self), allowed=compress)

    @classmethod
    def parse(cls, data: Bytes) -> "Node":
        node = decode(compression.unwrap(data, _LARGEST), cls)
        if len(node.keys) != len(node.values) or node.level < 0 or (node.level and not node.keys):
            raise Damaged("a tree node contradicts itself")
        return node


EMPTY = Node(0, [], [])
