"""An ordered map: a copy-on-write B-tree, and in memory the changes since it was written."""

from bisect import bisect_left, bisect_right
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import suppress
from itertools import islice

from sortedcontainers import SortedDict

from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.volume.tree.blocked import Blocked, when_unblocked
from keylessfs.volume.tree.fold import Change, Fold, Save
from keylessfs.volume.tree.node import EMPTY, Node
from keylessfs.volume.tree.node_cache import NodeCache

END = b"\xff" * 16
"""Above every key."""
_BYTES_A_CHANGE = 200
_MOST_CARRIED = 1 << 16
_BRIDGED_CACHE = 4 << 20
_ABSENT = b"absent"


class Tree:
    """Reads may raise `Blocked`. Changes never do."""

    def __init__(self, root: Node, nodes: NodeCache, ceiling: bytes | None = None) -> None:
        self.root = root
        self.nodes = nodes
        self.ceiling = ceiling
        """No key under the root is at or above this, so new keys don't depend on an old node."""
        self.carried: list[Change] = []
        """What the last fold left out of the root, since it falls into unreadable nodes."""
        self.version = 0
        self.weight = 0
        """About how much memory the changes take that no fold has begun on."""
        self._fresh = SortedDict()
        self._folding = SortedDict()
        self._journal: dict[bytes, bytes | None] = {}
        self.flush: Callable[[], None] = lambda: None
        """Enters the changes that its user holds back, before the tree is copied or listed."""

    def put(self, key: bytes, value: bytes | None) -> None:
        """Set a key, or with None remove it."""
        if key not in self._fresh:
            self.weight += _BYTES_A_CHANGE
        if value is not None and len(value) > _BYTES_A_CHANGE:
            self.weight += len(value)
        self._fresh[key] = self._journal[key] = value
        self.version += 1

    def replay(self, changes: Iterable[Change]) -> None:
        for key, value in changes:
            self.put(key, value)

    def get(self, key: bytes) -> bytes | None:
        value: bytes | None = self._fresh.get(key, _ABSENT)
        if value is _ABSENT:
            value = self._folding.get(key, _ABSENT)
        if value is not _ABSENT:
            return value
        node = self.root
        try:
            while node.level:
                node = self.nodes.cached(
                    node.values[(bisect_right(node.keys, key) or 1) - 1], node.values
                )
        except Blocked:
            if not self._is_new(key):
                raise
            return None
        at = bisect_right(node.keys, key) - 1
        return node.values[at] if at >= 0 and node.keys[at] == key else None

    def finder(self) -> Callable[[bytes], bytes | None]:
        """As `get`, and faster for keys that lie together. It is good for one step only."""
        fresh, folding = self._fresh, self._folding
        keys: list[bytes] = []
        values: list[bytes] = []

        def find(key: bytes) -> bytes | None:
            nonlocal keys, values
            if key in fresh or key in folding:
                return self.get(key)
            if not (keys and keys[0] <= key <= keys[-1]):
                leaf = self._leaf(key, END)[0]
                keys, values = leaf.keys, leaf.values
            at = bisect_right(keys, key) - 1
            return values[at] if at >= 0 and keys[at] == key else None

        return find

    def _is_new(self, key: bytes) -> bool:
        return self.ceiling is not None and key >= self.ceiling

    def _leaf(self, key: bytes, high: bytes) -> tuple[Node, bytes]:
        """The leaf for a key, and where its range ends, or `high` if that is sooner."""
        node = self.root
        try:
            while node.level:
                at = bisect_right(node.keys, key) or 1
                if at < len(node.keys) and node.keys[at] < high:
                    high = node.keys[at]
                node = self.nodes.cached(node.values[at - 1], node.values)
        except Blocked:
            if not self._is_new(key):
                raise
            return EMPTY, high
        return node, high

    def require_readable(self, low: bytes, high: bytes) -> None:
        """Before a change that reads nothing, and that only a scan of this range will find."""
        while low < high and not self._is_new(low):
            _, low = self._leaf(low, high)

    def page(self, low: bytes, high: bytes, limit: int) -> tuple[list[tuple[bytes, bytes]], bytes]:
        """Some first entries of a range, from one leaf, and where to go on."""
        leaf, stop = self._leaf(low, high)
        start = bisect_left(leaf.keys, low)
        end = bisect_left(leaf.keys, stop, start)
        if end - start > limit:
            end = start + limit
            stop = leaf.keys[end]
        entries = zip(leaf.keys[start:end], leaf.values[start:end], strict=True)
        changes: list[Change] = []
        for layer in (self._folding, self._fresh):
            if layer:
                keys = list(islice(layer.irange(low, stop, (True, False)), limit + 1))
                if len(keys) > limit:
                    stop = keys.pop()
                changes += [(key, layer[key]) for key in keys]
        if not changes:
            return list(entries), stop
        merged: dict[bytes, bytes | None] = dict(entries)
        merged.update(changes)
        return sorted((k, v) for k, v in merged.items() if v is not None and k < stop), stop

    def scan(self, low: bytes, high: bytes, limit: int) -> list[tuple[bytes, bytes]]:
        """The first `limit` entries with low <= key < high."""
        found, low = self.page(low, high, limit)
        while len(found) < limit and low < high:
            more, low = self.page(low, high, max(limit, 64))
            found += more
        return found[:limit]

    async def items(
        self, low: bytes = b"", high: bytes = END, lost: list[tuple[bytes, bytes]] | None = None
    ) -> AsyncIterator[list[tuple[bytes, bytes]]]:
        """A range of any size, page by page. With `lost`, unreadable ranges are skipped into it."""
        self.flush()
        while low < high:
            try:
                entries, low = await when_unblocked(self.page, low, high, 512)
            except (Unreadable, Damaged):
                if lost is None:
                    raise
                lost.append((low, await self._end_of_loss(low, high)))
                low = lost[-1][1]
            else:
                yield entries

    async def _end_of_loss(self, key: bytes, high: bytes) -> bytes:
        node = self.root
        if self.ceiling is not None and key < self.ceiling < high:
            high = self.ceiling
        with suppress(Unreadable, Damaged):  # the very node that is being looked for
            while node.level:
                at = bisect_right(node.keys, key) or 1
                high = min([high, *node.keys[at : at + 1]])
                node = await self.nodes.load(node.values[at - 1])
        return high

    def take_journal(self) -> list[Change]:
        journal, self._journal = self._journal, {}
        return list(journal.items())

    def changes(self) -> list[Change]:
        """All that the root does not hold yet."""
        self.flush()
        return list({**self._folding, **self._fresh}.items())

    def frozen(self) -> "Tree":
        """The tree as it is now, which later changes leave alone."""
        view = Tree(self.root, self.nodes, self.ceiling)
        view._folding = SortedDict(self.changes())
        return view

    def bridged(self, only_if: Callable[[bytes], Awaitable[bool]] | None = None) -> "Tree":
        """As `frozen`, but a node that can't be read counts as empty. That hides what is lost."""

        async def read(pointer: bytes) -> bytes:
            try:
                return (await self.nodes.load(pointer)).stored(compress=False)
            except (Unreadable, Damaged):
                if only_if and not await only_if(pointer):
                    raise
                return EMPTY.stored(compress=False)

        view = self.frozen()
        view.nodes = NodeCache(read, _BRIDGED_CACHE)
        return view

    def stored(self) -> "Tree":
        """The tree as of the last fold."""
        view = Tree(self.root, self.nodes, self.ceiling)
        view._folding = SortedDict(self.carried)
        return view

    def reset(self, root: Node, ceiling: bytes | None = None) -> None:
        self.root, self.ceiling, self.carried, self.weight = root, ceiling, [], 0
        self._fresh, self._folding, self._journal = SortedDict(), SortedDict(), {}
        self.version += 1

    def begin_fold(self) -> None:
        """Fix the moment that the next root will stand for."""
        if self._folding:
            self._folding.update(self._fresh)  # the last fold failed
        else:
            self._folding = self._fresh
        self._fresh, self._journal, self.weight = SortedDict(), {}, 0

    async def finish_fold(self, save: Save, node_size: int, ceiling: bytes | None = None) -> Node:
        """`ceiling` is above every key that the tree had when the fold began."""
        fold = Fold(self.nodes, save, node_size, self.ceiling)
        root = await fold.apply(self.root, list(self._folding.items()))
        if len(fold.carried) > _MOST_CARRIED:
            raise Unreadable(
                "too many changes fall into a part of the tree that can't be read. "
                "Reconnect every backend, and run `keylessfs fsck`."
            )
        self.root, self.ceiling, self.carried = root, ceiling, fold.carried
        self._folding = SortedDict(fold.carried)
        return root


async def walk(node: Node, nodes: NodeCache, enter: Callable[[bytes], bool]) -> AsyncIterator[Node]:
    """The stored leaves under a node. `enter` is shown each pointer, and may skip its subtree."""
    if node.level == 0:
        yield node
        return
    for pointer in node.values:
        if enter(pointer):
            async for leaf in walk(await nodes.load(pointer, node.values), nodes, enter):
                yield leaf
