"""What a purge says of the files and snapshots that keep deleted data in the volume."""

from contextlib import aclosing

from keylessfs.fs.filesystem import Filesystem
from keylessfs.upkeep.gc.marking import Holder, Live, Marks
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.tree.diff import differences
from keylessfs.volume.tree.node import Node

_MOST_NAMED = 10


def _data(live: Live) -> int:
    runs = [*live.raw, *(run for used in live.frames.values() for run in used)]
    return sum(stop - start for start, stop in runs)


async def _differ(old: Tree, new: Tree) -> bool:
    """In more than the records under inode 0, which belong to no file."""
    async with aclosing(differences(old, new)) as found:
        async for key, _, _ in found:
            if any(key[:8]):
                return True
    return False


async def holdouts(filesystem: Filesystem, files: Tree, marks: Marks) -> list[str]:
    notes, names, count, held = [], [], 0, 0
    async for name, snapshot in catalogs.snapshots(filesystem.volume.catalog()):
        if await _differ(Tree(Node.parse(snapshot.root), files.nodes), files):
            count += 1
            names += [repr(name)] * (count <= _MOST_NAMED)
    if count:
        async for pack in catalogs.packs(filesystem.volume.catalog()):
            number = pack.ref.number
            held += _data(marks.live(number)) - _data(marks.live(number, Holder.FILES))
        more = f" and {count - len(names):,} more" if count > len(names) else ""
        notes.append(
            f"snapshots keep the names and attributes of their time, and {held:,} bytes of data "
            f"that no file has now: {', '.join(names)}{more}. Delete those that hold what must "
            "go, and run this again."
        )
    if still_open := len(filesystem.inodes.orphans):
        notes.append(
            f"deleted files keep their data while a program has them open ({still_open:,} now). "
            "Close them, and run this again."
        )
    return notes
