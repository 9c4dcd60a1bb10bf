"""Every object and snapshot that a catalog knows of."""

from collections.abc import AsyncIterator
from contextlib import suppress

from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.records import ObjectRef, decode
from keylessfs.volume.records import (
    HOLDING,
    HOLDINGS,
    PACKS,
    SNAPSHOTS,
    Pack,
    Snapshot,
    decode_pack,
    pack_key,
)
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.tree.node import Node

Losses = list[tuple[bytes, bytes]] | None
"""If a list, unreadable ranges of keys go there instead of raising an error."""


async def packs(
    catalog: Tree, first: int = 0, below: int | None = None, lost: Losses = None
) -> AsyncIterator[Pack]:
    high = PACKS[1] if below is None else pack_key(below)
    async for entries in catalog.items(pack_key(first), high, lost):
        for _, value in entries:
            yield decode_pack(value)


async def snapshots(catalog: Tree, lost: Losses = None) -> AsyncIterator[tuple[str, Snapshot]]:
    async for entries in catalog.items(*SNAPSHOTS, lost):
        for key, value in entries:
            yield key[1:].decode(errors="surrogateescape"), decode(value, Snapshot)


async def holdings(catalog: Tree) -> dict[tuple[int, int], int]:
    """The bytes that a snapshot holds and the next does not, by the times of the two."""
    return {
        HOLDING.unpack(key)[1:]: decode(value, int)
        async for entries in catalog.items(*HOLDINGS, [])
        for key, value in entries
    }


async def nodes(catalog: Tree, *, tolerant: bool = False) -> AsyncIterator[tuple[ObjectRef, bytes]]:
    """The catalog's own nodes, each with its first key."""
    stack: list[Node] = [catalog.root]
    while stack:
        node = stack.pop()
        if not node.level:
            continue
        for key, pointer in zip(node.keys, node.values, strict=True):
            yield decode(pointer, ObjectRef), key
            if node.level > 1:
                with suppress(*((Unreadable, Damaged) if tolerant else ())):
                    stack.append(await catalog.nodes.load(pointer))


async def objects(
    catalog: Tree, first_pack: int = 0, lost: Losses = None
) -> AsyncIterator[ObjectRef]:
    async for ref, _ in nodes(catalog, tolerant=lost is not None):
        yield ref
    async for pack in packs(catalog, first_pack, lost=lost):
        yield pack.ref
