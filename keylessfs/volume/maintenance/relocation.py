"""Copy what is live in some packs to new ones, and point the files and every snapshot there.

It deletes nothing. The old packs are dead only once a later marking finds them so.
"""

from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from sqlite3 import Connection

import trio
from msgspec.structs import replace

from keylessfs.backends import Bytes
from keylessfs.progress import Progress
from keylessfs.store.records import encode
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.maintenance.repack import verify
from keylessfs.volume.records import NODE_POINTER, snapshot_key
from keylessfs.volume.scratch import scratch_tables
from keylessfs.volume.state import State
from keylessfs.volume.tree.node import Node

Redirect = Callable[[bytes, bytes], bytes]
"""Gives the value that a key of the file tree is to have, from the one that it has."""
_RECENT = 1 << 15


class Relocation:
    """Needs the upkeep lock throughout, since nothing points to its copies until the end."""

    def __init__(self, volume: State, tables: Connection, progress: Progress) -> None:
        self._volume = volume
        self._writer = volume.writing()
        self._tables = tables
        self._progress = progress
        self._first = self._writer.packer.number
        self._nodes = 0

    async def copy(self, data: Bytes) -> tuple[int, int]:
        """Gives the pack and the offset of the copy."""
        await self._writer.packer.make_way()
        return self._writer.packer.append(data)

    async def switch(self, leaving: Container[int], redirect: Redirect) -> None:
        """Write anew each node that lies in a `leaving` pack or that `redirect` changes."""
        writer, view = self._writer, self._volume.view
        recent: dict[bytes, bytes] = {}  # spares the table what each snapshot's upper nodes repeat

        async def rewritten(node: Node) -> Node:
            self._nodes += 1
            self._progress("pointing files to their new place", self._nodes, 0)
            await trio.lowlevel.checkpoint()
            if node.level:
                values = [recent.get(x) or await follow(x, node.values) for x in node.values]
            else:
                values = list(map(redirect, node.keys, node.values))
            return node if values == node.values else Node(node.level, node.keys, values)

        async def follow(pointer: bytes, siblings: Sequence[bytes]) -> bytes:
            # Each node is rewritten once, so trees that shared it share its successor.
            known = self._tables.execute("SELECT new FROM nodes WHERE old = ?", (pointer,))
            if found := known.fetchone():
                if len(recent) >= _RECENT:
                    recent.clear()
                return recent.setdefault(pointer, found[0])
            old, new = await view.files.nodes.load(pointer, siblings), pointer
            node = await rewritten(old)
            if node is not old or NODE_POINTER.unpack(pointer)[0] in leaving:
                new, stored = await writer.save_file_node(node)
                view.files.nodes.remember(new, node, stored)
            self._tables.execute("INSERT INTO nodes VALUES (?, ?)", (pointer, new))
            return new

        # Nearly all the work is done here, while commits go on.
        await rewritten(view.files.root)
        async for _, snapshot in catalogs.snapshots(view.catalog):
            await rewritten(Node.parse(snapshot.root))
        await self._verify()
        async with writer.lock:
            root, snapshots = await rewritten(view.files.root), []
            async for name, snapshot in catalogs.snapshots(view.catalog.frozen()):
                old = Node.parse(snapshot.root)
                if (new := await rewritten(old)) is not old:
                    snapshots.append((name, replace(snapshot, root=new.stored(compress=False))))
            # All in one step, or the same file would seem to differ between two of the trees.
            for key, value in view.files.changes():
                if value is not None and (moved := redirect(key, value)) != value:
                    view.files.put(key, moved)
            view.files.root = root
            for name, snapshot in snapshots:
                view.catalog.put(snapshot_key(name), encode(snapshot))
            # No journal can tell of a new root. A checkpoint also stores the nodes that it needs.
            writer.touch(checkpoint=True)
            await writer.commit()

    async def _verify(self) -> None:
        packer = self._writer.packer
        async with self._writer.lock:
            packer.seal()
            await packer.drain(end := packer.number)
        async for pack in catalogs.packs(self._volume.view.catalog, self._first, end):
            await verify(self._volume, pack.ref)


@contextmanager
def relocating(volume: State, progress: Progress) -> Iterator[Relocation]:
    schema = "CREATE TABLE nodes (old PRIMARY KEY, new) WITHOUT ROWID"
    with scratch_tables(volume.settings.sizes.scratch, schema) as tables:
        yield Relocation(volume, tables, progress)
