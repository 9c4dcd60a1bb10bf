"""The packs that repair will read when it copies a fork out.

A fork keeps all that the volume held when they parted. So on a full volume no deletion would make
the room for that copy, unless gc may take the other packs.
"""

from contextlib import suppress

from keylessfs.fs.records import EXTENT, parse_extent, span
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.records import ObjectId
from keylessfs.upkeep.fsck.fork_changes import Changes, may_be_later
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.records import NODE_POINTER, Epoch
from keylessfs.volume.tree.btree import Tree, walk
from keylessfs.volume.volume import Volume


async def needed_packs(volume: Volume) -> dict[ObjectId, set[int]]:
    """By the tip of each fork. One is left out if any part of it may be needed."""
    needs: dict[ObjectId, set[int]] = {}
    forks = await volume.forks()
    if not forks or await volume.maintenance.has_lost_objects():
        return needs
    for fork in forks:
        if await volume.has_restored(fork) or await volume.was_salvaged_since(fork):
            continue
        with suppress(Unreadable, Damaged):
            since, tip = await volume.parting(fork), (await volume.at(fork)).freeze()
            packs = await _needed_by(tip.files, since)
            async for _, snapshot in catalogs.snapshots(tip.catalog):
                if may_be_later(snapshot, since):
                    packs |= await _needed_by(tip.tree_of(snapshot), since)
            needs[fork.tip] = packs
    return needs


async def _needed_by(tree: Tree, since: Epoch) -> set[int]:
    packs: set[int] = set()

    def enter(pointer: bytes) -> bool:
        packs.add(NODE_POINTER.unpack(pointer)[0])
        return True

    async for _ in walk(tree.root, tree.nodes, enter):
        pass
    changes = Changes(tree, since)
    await changes.find()
    if changes.has_gaps:
        raise Unreadable("part of the fork's tree can't be read")
    for number in changes.inodes:
        async for entries in tree.items(*span(number, EXTENT)):
            packs.update(parse_extent(value).pack for _, value in entries)
    return packs
