"""What the packs take on the backends, from the catalog alone."""

import random
from collections.abc import AsyncIterator, Iterable
from typing import NamedTuple

import trio

from keylessfs.progress import for_each
from keylessfs.store.objects import Store
from keylessfs.volume.records import PACKS, decode_pack
from keylessfs.volume.tree.btree import END, Tree
from keylessfs.volume.tree.node import Node

_MOST_LEAVES = 128
_AT_ONCE = 16


class Footprint(NamedTuple):
    stored: int
    """Before coding."""
    used: int
    """By all shares together."""
    exact: bool


async def footprint(catalog: Tree, store: Store) -> Footprint:
    """Of a large catalog only a sample is read, so the cost does not grow with the volume."""
    unfolded = dict(catalog.changes())

    def weigh(entries: Iterable[tuple[bytes, bytes | None]]) -> tuple[int, int]:
        stored = used = 0
        for key, value in entries:
            if value and key.startswith(PACKS[0]):
                ref = decode_pack(value).ref
                codec = store.codec_of(ref)
                stored, used = stored + ref.size, used + codec.shares * codec.share_size(ref.size)
        return stored, used

    nodes, scale = [catalog.root], 1.0
    while nodes and nodes[0].level:
        pointers = [pointer for node in nodes for pointer in _toward_packs(node)]
        if len(pointers) > _MOST_LEAVES:
            scale *= len(pointers) / _MOST_LEAVES
            pointers = random.Random(0).sample(pointers, _MOST_LEAVES)
        nodes = await _load(catalog, pointers)
    entries = (each for x in nodes for each in zip(x.keys, x.values, strict=True))
    folded = weigh(each for each in entries if each[0] not in unfolded)
    stored, used = (
        int(x * scale) + y for x, y in zip(folded, weigh(unfolded.items()), strict=True)
    )
    return Footprint(stored, used, scale == 1)


def _toward_packs(node: Node) -> list[bytes]:
    ranges = zip([b"", *node.keys[1:]], [*node.keys[1:], END], node.values, strict=True)
    return [pointer for low, high, pointer in ranges if low < PACKS[1] and high > PACKS[0]]


async def _load(catalog: Tree, pointers: list[bytes]) -> list[Node]:
    nodes: list[Node] = []

    async def each() -> AsyncIterator[bytes]:
        for pointer in pointers:
            await trio.lowlevel.checkpoint()
            yield pointer

    async def load(pointer: bytes) -> None:
        nodes.append(await catalog.nodes.load(pointer))

    await for_each(each(), load, _AT_ONCE)
    return nodes
