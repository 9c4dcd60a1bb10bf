"""Which bytes of which packs some tree still points to, found in one walk of all the trees."""

import sqlite3
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager
from enum import IntEnum
from typing import NamedTuple

import trio

from keylessfs.fs.records import EXTENT, Extent, parse_extent, span
from keylessfs.progress import Progress
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.records import NODE_POINTER, granules
from keylessfs.volume.scratch import scratch_tables
from keylessfs.volume.tree.btree import Tree, walk
from keylessfs.volume.volume import Frozen

_SCHEMA = """
CREATE TABLE marks (
    pack, kind, start, stop, low, high, in_snapshot,
    PRIMARY KEY (pack, kind, start, stop, low, high)
) WITHOUT ROWID
"""
_MARK = "INSERT OR IGNORE INTO marks VALUES (?, ?, ?, ?, ?, ?, ?)"
_NODE, _RAW, _FRAME = range(3)
_RECENT = 1 << 15


class Holder(IntEnum):
    FILES = 0
    SNAPSHOT = 1


Run = tuple[int, int]


class Live(NamedTuple):
    """What is in use of one pack."""

    nodes: list[Run]
    raw: list[Run]
    frames: dict[Run, list[Run]]
    """For each compressed frame, the parts of its content that are in use."""

    @property
    def runs(self) -> list[Run]:
        return [*self.nodes, *self.raw, *self.frames]

    @property
    def size(self) -> int:
        return sum(stop - start for start, stop in self.runs)

    @property
    def bitmap(self) -> int:
        bitmap = 0
        for start, stop in self.runs:
            bitmap |= granules(start, stop - start)
        return bitmap


def _extend(runs: list[Run], start: int, stop: int) -> None:
    if runs and start <= runs[-1][1]:
        runs[-1] = runs[-1][0], max(stop, runs[-1][1])
    else:
        runs.append((start, stop))


def _rows(extents: Iterable[Extent], held: int) -> Iterator[tuple[int, ...]]:
    """Small files that were written in a row lie end to end, and share one row."""
    pack, start, stop = -1, 0, 0
    for x in extents:
        if x.stored:
            yield x.pack, _FRAME, x.offset, x.offset + x.stored, x.skip, x.skip + x.length, held
            continue
        if (x.pack, x.offset) != (pack, stop):
            if pack >= 0:
                yield pack, _RAW, start, stop, 0, 0, held
            pack, start = x.pack, x.offset
        stop = x.offset + x.length
    if pack >= 0:
        yield pack, _RAW, start, stop, 0, 0, held


class _Recent(set[bytes]):
    """Spares the table most of what a snapshot's own nodes repeat from the tree before."""

    def note(self, item: bytes) -> None:
        if len(self) >= _RECENT:
            self.clear()
        self.add(item)


class Marks:
    def __init__(self, tables: sqlite3.Connection) -> None:
        self._tables = tables
        self._leaves = 0
        self._pointers, self._extents = _Recent(), _Recent()

    def __contains__(self, pack: object) -> bool:
        return bool(self._tables.execute("SELECT 1 FROM marks WHERE pack = ?", (pack,)).fetchone())

    def live(self, pack: int, up_to: Holder = Holder.SNAPSHOT) -> Live:
        live = Live([], [], {})
        for kind, start, stop, low, high in self._tables.execute(
            "SELECT kind, start, stop, low, high FROM marks WHERE pack = ? AND in_snapshot <= ? "
            "ORDER BY kind, start, stop, low",
            (pack, int(up_to)),
        ):
            if kind == _FRAME:
                _extend(live.frames.setdefault((start, stop), []), low, high)
            else:
                _extend(live.raw if kind == _RAW else live.nodes, start, stop)
        return live

    async def add(self, tree: Tree, holder: Holder, progress: Progress) -> None:
        """A node that is marked already is not read again, nor is anything below it."""
        changes, held = dict(tree.changes()), int(holder)

        def enter(pointer: bytes) -> bool:
            if pointer in self._pointers:
                return False
            self._pointers.note(pointer)
            pack, offset, length = NODE_POINTER.unpack(pointer)
            row = pack, _NODE, offset, offset + length, 0, 0, held
            return bool(self._tables.execute(_MARK, row).rowcount)

        def extents(entries: Iterable[tuple[bytes, bytes | None]]) -> Iterator[Extent]:
            for key, value in entries:
                is_data = key[8:9] == EXTENT and any(key[:8])
                if value is not None and is_data and value not in self._extents:
                    self._extents.note(value)
                    yield parse_extent(value)

        if holder is Holder.FILES:
            # Only the present deduplication index is kept: older ones tell of deleted data.
            async for page in tree.items(*span(0, EXTENT)):
                self._tables.executemany(_MARK, _rows((parse_extent(x) for _, x in page), held))
        self._tables.executemany(_MARK, _rows(extents(changes.items()), held))
        async for leaf in walk(tree.root, tree.nodes, enter):
            entries = zip(leaf.keys, leaf.values, strict=True)
            shown = (entry for entry in entries if entry[0] not in changes) if changes else entries
            self._tables.executemany(_MARK, _rows(extents(shown), held))
            self._leaves += 1
            progress("finding what is in use", self._leaves, 0)
            await trio.lowlevel.checkpoint()


@asynccontextmanager
async def mark(frozen: Frozen, memory: int, progress: Progress) -> AsyncIterator[Marks]:
    """What the files and every snapshot point to.

    Raises if any node can't be read: with part of a tree unseen, nothing is known to be dead.
    """
    with scratch_tables(memory, _SCHEMA) as tables:
        marks = Marks(tables)
        # Changes hide entries of leaves that a snapshot may share, so then the files come last.
        if not (changed := bool(frozen.files.changes())):
            await marks.add(frozen.files, Holder.FILES, progress)
        async for _, snapshot in catalogs.snapshots(frozen.catalog):
            await marks.add(frozen.tree_of(snapshot), Holder.SNAPSHOT, progress)
        if changed:
            await marks.add(frozen.files, Holder.FILES, progress)
        yield marks
