"""The volume's contents at one commit, and any changes since: two trees, and the packs."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec

from keylessfs.backends import Bytes
from keylessfs.errors import Error
from keylessfs.store.errors import Damaged
from keylessfs.store.objects import Store
from keylessfs.store.records import ObjectRef, decode
from keylessfs.volume.block_cache import BlockCache
from keylessfs.volume.errors import NoSnapshot
from keylessfs.volume.history.commits import History
from keylessfs.volume.node_readahead import NodeReadahead
from keylessfs.volume.records import (
    NODE_POINTER,
    Pack,
    Snapshot,
    Tail,
    pack_key,
    parse_pack,
    snapshot_key,
)
from keylessfs.volume.tree.blocked import Blocked, when_unblocked
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.tree.node import Node
from keylessfs.volume.tree.node_cache import NodeCache
from keylessfs.volume.write.packer import Packer

_BLOCK = 1 << 20
_NODE_CACHE = 4 << 20
_MOST_PACKS = 1024


class Range(NamedTuple):
    ref: ObjectRef
    start: int
    end: int


def _tail(history: History) -> Tail:
    pack, data = -1, bytearray()
    for commit in history.commits:
        if commit.tail.pack != pack:
            pack, data = commit.tail.pack, bytearray()
        if commit.tail.offset != len(data):
            raise Damaged("the journal has a gap")
        data += commit.tail.data
    return Tail(pack, 0, bytes(data))


def _snapshot(catalog: Tree, name: str) -> Snapshot:
    value = catalog.get(snapshot_key(name))
    if value is None:
        raise NoSnapshot(name)
    return decode(value, Snapshot)


class View:
    def __init__(self, store: Store, blocks: BlockCache, history: History, node_cache: int) -> None:
        codings = history.commits[-1].shape.codings
        store.codecs = {x.layout.id: store.codec(x.layout, x.shared_key) for x in codings}
        self.store = store
        self.blocks = blocks
        self.packer: Packer | None = None
        self.tail = _tail(history)
        self.usage = msgspec.structs.replace(history.commits[-1].usage)
        roots = history.commits[0].roots
        if roots is None:
            raise Damaged("a journal builds on no checkpoint")
        self._readahead = NodeReadahead()
        nodes = NodeCache(self._read_node, node_cache * 7 // 8, self._read_ahead)
        self.files = Tree(Node.parse(roots[0]), nodes, history.commits[0].usage.ceiling)
        self.catalog = Tree(Node.parse(roots[1]), NodeCache(self._read_catalog, node_cache // 8))
        self._packs: dict[int, Pack] = {}
        """Entries that were looked up while the catalog had this version and root."""
        self._packs_version, self._packs_root = -1, self.catalog.root
        for commit in history.commits:
            self.files.replay(commit.files)
            self.catalog.replay(commit.catalog)

    @classmethod
    def beside(cls, store: Store, history: History) -> "View":
        """Of another commit than the head. Its layouts may have the same ids, and differ."""
        own = store.apart()
        return cls(own, BlockCache(own, 0, _BLOCK), history, _NODE_CACHE)

    async def _read_catalog(self, pointer: bytes) -> Bytes:
        ref = decode(pointer, ObjectRef)
        payload = await self.blocks.read(ref, 0, ref.size, metadata=True)
        return payload[4 : 4 + int.from_bytes(payload[:4])]

    async def _read_node(self, pointer: bytes) -> Bytes:
        if len(pointer) != NODE_POINTER.size:
            raise Damaged("a pointer to a node is malformed")
        place = await when_unblocked(self.locate, *NODE_POINTER.unpack(pointer))
        if not isinstance(place, Range):
            return place
        return self.blocks.peek(*place) or await self.blocks.read(*place, metadata=True)

    def _read_ahead(self, pointer: bytes, siblings: Sequence[bytes]) -> None:
        if not self.blocks.has_remote:
            return
        # Only a guess: whoever needs one of these nodes meets the same error, and reports it.
        with suppress(Blocked, Error):
            wanted = self._readahead.along_with(pointer, siblings)
            places = [
                self.locate(*NODE_POINTER.unpack(x)) for x in wanted if len(x) == NODE_POINTER.size
            ]
            self.blocks.prefetch_remote(x for x in places if isinstance(x, Range))

    def locate(self, pack: int, offset: int, length: int) -> Range | bytes:
        """Where a range of a pack is stored, or its bytes if it is only in memory."""
        if self.packer:
            if (data := self.packer.read(pack, offset, length)) is not None:
                return data
        elif pack == self.tail.pack and offset + length <= len(self.tail.data):
            return self.tail.data[offset : offset + length]
        entry = self._pack(pack)
        start = entry.position(offset, length)
        return Range(entry.ref, start, start + length)

    def _pack(self, number: int) -> Pack:
        catalog, packs = self.catalog, self._packs
        if catalog.version != self._packs_version or catalog.root is not self._packs_root:
            self._packs_version, self._packs_root = catalog.version, catalog.root
            packs.clear()
        if (entry := packs.get(number)) is None:
            if (value := catalog.get(pack_key(number))) is None:
                raise Damaged(f"pack {number} is not in the catalog")
            if len(packs) >= _MOST_PACKS:
                packs.clear()
            entry = packs[number] = parse_pack(value)
        return entry

    def snapshot(self, name: str) -> Snapshot:
        return _snapshot(self.catalog, name)

    def tree_of(self, snapshot: Snapshot) -> Tree:
        return Tree(Node.parse(snapshot.root), self.files.nodes)


class Frozen:
    """The volume as it stood at one moment. Its objects stay only while they are held."""

    def __init__(self, view: View, files: Tree) -> None:
        self.files = files
        self.catalog = view.catalog.frozen()
        self.usage = msgspec.structs.replace(view.usage)
        self.next_pack = view.packer.number if view.packer else view.tail.pack
        self.store = view.store
        self.locate = view.locate
        self.tree_of = view.tree_of

    async def snapshot(self, name: str) -> Snapshot:
        return await when_unblocked(_snapshot, self.catalog, name)
