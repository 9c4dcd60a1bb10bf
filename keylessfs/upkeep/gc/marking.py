"""Which bytes of which packs some tree still points to."""

from collections import defaultdict
from collections.abc import Iterable

import trio

from keylessfs.fs.records import EXTENT, parse_extent
from keylessfs.progress import Progress
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.records import NODE_POINTER, granules
from keylessfs.volume.tree.btree import Tree, walk
from keylessfs.volume.volume import Frozen

_MOST_REMEMBERED = 200_000


async def mark(frozen: Frozen, catalog: Tree, packs: range, progress: Progress) -> dict[int, int]:
    """A bitmap of live granules for each pack of a range, from the files and every snapshot.

    Raises if any node can't be read: with part of a tree unseen, nothing is known to be dead.
    """
    live: dict[int, int] = defaultdict(int)
    seen: set[bytes] = set()
    leaves = 0

    def enter(pointer: bytes) -> bool:
        if pointer in seen:
            return False
        if len(seen) < _MOST_REMEMBERED:
            seen.add(pointer)
        pack, offset, length = NODE_POINTER.unpack(pointer)
        if pack in packs:
            live[pack] |= granules(offset, length)
        return True

    def mark_extents(entries: Iterable[tuple[bytes, bytes | None]]) -> None:
        for key, value in entries:
            if value is not None and key[8:9] == EXTENT:
                extent = parse_extent(value)
                if extent.pack in packs:
                    live[extent.pack] |= granules(extent.offset, extent.stored or extent.length)

    async def mark_tree(tree: Tree) -> None:
        nonlocal leaves
        changes = dict(tree.changes())
        mark_extents(changes.items())
        async for leaf in walk(tree.root, tree.nodes, enter):
            entries = zip(leaf.keys, leaf.values, strict=True)
            mark_extents(
                (entry for entry in entries if entry[0] not in changes) if changes else entries
            )
            leaves += 1
            progress("finding what is in use", leaves, 0)
            await trio.lowlevel.checkpoint()

    async for _, snapshot in catalogs.snapshots(catalog):
        await mark_tree(frozen.tree_of(snapshot))
    # Last, because its changes hide entries of leaves that a snapshot may share.
    await mark_tree(frozen.files)
    return live
