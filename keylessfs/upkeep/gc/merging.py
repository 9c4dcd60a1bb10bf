"""Empty packs into new ones, byte for byte: to merge small ones, or to leave nothing deleted."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from sqlite3 import Connection

import trio
from msgspec.structs import astuple

from keylessfs.backends import Bytes
from keylessfs.fs.records import EXTENT, FRAME, Extent, parse_extent
from keylessfs.progress import Progress
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.records import decode, encode
from keylessfs.upkeep.gc.marking import Live, Marks, Run
from keylessfs.volume import compression
from keylessfs.volume.records import Pack
from keylessfs.volume.scratch import scratch_tables
from keylessfs.volume.volume import Relocation, Volume

_RECENT = 1 << 12
_SCHEMA = """
CREATE TABLE packs (pack INTEGER PRIMARY KEY, size, leaving);
CREATE TABLE copies (pack, start, stop, new_pack, new_start, new_length, PRIMARY KEY (pack, start))
WITHOUT ROWID
"""


def _part(pack: Pack, payload: Bytes, run: Run) -> memoryview:
    start = pack.position(run[0], run[1] - run[0])
    return memoryview(payload)[start : start + run[1] - run[0]]


def _scrubbed(frame: Bytes, used: list[Run]) -> bytes | None:
    """The frame with zeros for all that is not in use, or None if it is so already."""
    content = compression.expand(frame, FRAME)
    clean = bytearray(min(len(content), used[-1][1]))
    for low, high in used:
        clean[low:high] = content[low:high]
    return None if clean == content else compression.compress(clean)


async def hides_deleted_bytes(volume: Volume, pack: Pack, live: Live) -> bool:
    if live.size < pack.length:
        return True
    # Only a frame itself tells how long its content is, and so whether a file was cut within it.
    if doubtful := {run: used for run, used in live.frames.items() if used != [(0, FRAME)]}:
        payload = await volume.store.read(pack.ref, 0, pack.length)
        return any(_scrubbed(_part(pack, payload, run), used) for run, used in doubtful.items())
    return False


class Merger:
    """The packs that are to be emptied."""

    def __init__(self, volume: Volume, tables: Connection, progress: Progress) -> None:
        self._volume = volume
        self._tables = tables
        self._progress = progress
        self._has_left = lru_cache(_RECENT)(self.__contains__)
        self.waiting = 0
        self.size = 0
        """The live bytes of those that wait."""
        self.begun = False
        """Whether anything has been copied."""
        self.damage: Exception | None = None

    def add(self, number: int, size: int) -> None:
        self._tables.execute("INSERT INTO packs VALUES (?, ?, 0)", (number, size))
        self.waiting += 1
        self.size += size

    def is_chosen(self, number: int) -> bool:
        query = "SELECT 1 FROM packs WHERE pack = ?"
        return bool(self._tables.execute(query, (number,)).fetchone())

    def __contains__(self, number: object) -> bool:
        """Whether that pack's data has been copied."""
        return self.copied_from(number) is not None

    def copied_from(self, number: object) -> int | None:
        query = "SELECT size FROM packs WHERE pack = ? AND leaving"
        found = self._tables.execute(query, (number,)).fetchone()
        return int(found[0]) if found else None

    async def merge(self, marks: Marks, room: int) -> bool:
        """Empty as many of the waiting packs as fit in `room`. False if none does."""
        number, took, before = -1, False, self.waiting
        query = "SELECT pack, size FROM packs WHERE pack > ? AND size <= ? AND NOT leaving"
        query += " ORDER BY pack LIMIT 1"
        with self._volume.maintenance.relocating(self._progress) as relocation:
            while found := self._tables.execute(query, (number, room)).fetchone():
                number, size = found
                self._progress("merging packs", before - self.waiting, before)
                if await self._copy(relocation, number, marks.live(number)):
                    self._tables.execute("UPDATE packs SET leaving = 1 WHERE pack = ?", (number,))
                    room, took, self.begun = room - size, True, True
                else:
                    self._tables.execute("DELETE FROM packs WHERE pack = ?", (number,))
                self.waiting -= 1
                self.size -= size
                if took and self._volume.maintenance.must_give_way():
                    break
            if took:
                self._has_left.cache_clear()
                await relocation.switch(self, self._redirect)
        return took

    async def _copy(self, relocation: Relocation, number: int, live: Live) -> bool:
        await trio.lowlevel.checkpoint()
        if (pack := await self._volume.pack(number)) is None:
            return False  # it has died since it was chosen
        if not (live.raw or live.frames):
            return True
        pieces: list[tuple[Run, Bytes]] = []
        try:
            payload = await self._volume.store.read(pack.ref, 0, pack.length)
            for run in sorted([*live.raw, *live.frames]):
                data = _part(pack, payload, run)
                used = live.frames.get(run)
                pieces.append((run, (used and _scrubbed(data, used)) or data))
        except (Unreadable, Damaged) as error:
            self.damage = error
            return False
        for run, piece in pieces:
            row = number, *run, *await relocation.copy(piece), len(piece)
            self._tables.execute("INSERT INTO copies VALUES (?, ?, ?, ?, ?, ?)", row)
        return True

    def _redirect(self, key: bytes, value: bytes) -> bytes:
        if key[8:9] != EXTENT:
            return value
        old = parse_extent(value)
        if not self._has_left(old.pack):
            return value
        found = self._tables.execute(
            "SELECT start, stop, new_pack, new_start, new_length FROM copies "
            "WHERE pack = ? AND start <= ? ORDER BY start DESC LIMIT 1",
            (old.pack, old.offset),
        ).fetchone()
        if found is None or old.offset + (old.stored or old.length) > found[1]:
            return value
        start, _, pack, offset, length = found
        stored = length if old.stored else 0
        new = Extent(old.length, pack, offset + old.offset - start, stored, old.skip)
        # Further items, such as a seal, speak of the content, and that is the same.
        items = astuple(new)
        return encode([*items, *decode(value, list[object])[len(items) :]])


@contextmanager
def merging(volume: Volume, progress: Progress) -> Iterator[Merger]:
    with scratch_tables(volume.settings.sizes.scratch, _SCHEMA) as tables:
        yield Merger(volume, tables, progress)
