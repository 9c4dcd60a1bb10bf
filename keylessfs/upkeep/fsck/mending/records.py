"""The records of a file tree that is being mended, and what has been found out about them."""

import enum
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import suppress
from sqlite3 import Connection
from typing import NamedTuple

import trio

from keylessfs.fs.records import (
    ENTRY,
    INODE,
    NAME,
    NUMBERED,
    UNFINISHED,
    Inode,
    key,
    parse_inode,
    span,
)
from keylessfs.store.errors import Damaged
from keylessfs.store.records import encode
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.volume import Draft, Mending

SCHEMA = """
    CREATE TABLE marks (number INTEGER PRIMARY KEY, flags);
    CREATE TABLE inodes (number INTEGER PRIMARY KEY, is_directory, rooted);
    CREATE TABLE names (parent, cookie, child, PRIMARY KEY (parent, cookie)) WITHOUT ROWID;
    CREATE INDEX by_child ON names (child)
"""
_MOST_LOSSES = 1_000_000


class WouldLose(Exception):
    """The tree can't be made whole without giving something up."""


class Mark(enum.IntFlag):
    OLDER = enum.auto()
    """Its own record is lost, and it was taken from an older state that may be out of date."""
    DAMAGED = enum.auto()
    """Some of its bytes are lost."""
    GUESSED = enum.auto()
    """A directory with entries from an older state."""
    NAME_GUESSED = enum.auto()
    """Its name is from an older state, and may since have gone to another."""


class Loss(NamedTuple):
    number: int
    name: bytes
    """If not empty, the loss is of this entry of the directory."""
    text: str


def whole_span(number: int) -> tuple[bytes, bytes]:
    return number.to_bytes(8), (number + 1).to_bytes(8)


def entry_key(parent: int, cookie: int) -> bytes:
    return NUMBERED.pack(parent, ENTRY, cookie)


def unfinished_key(number: int) -> bytes:
    return NUMBERED.pack(0, UNFINISHED, number)


class Records:
    def __init__(self, job: Mending, draft: Draft, tables: Connection, *, salvage: bool) -> None:
        self.job = job
        self.draft = draft
        self.tables = tables
        self.salvage = salvage
        self.put = draft.tree.put
        self.losses: list[Loss] = []
        self.unlisted = 0
        self.mended = Counter[str]()
        self.has_lost_names = False
        """Whether a directory may have had entries that nothing shows any more."""
        self.has_lost_data = False
        """Whether a repair has left a file pointing at bytes that can't be read."""

    async def get(self, stored: bytes) -> bytes | None:
        return await when_unblocked(self.draft.tree.get, stored)

    async def scan(self, low: bytes, high: bytes) -> AsyncIterator[tuple[bytes, bytes]]:
        async for entries in self.draft.tree.items(low, high, None if self.draft.cut else []):
            for entry in entries:
                yield entry
            await self.job.spill(self.draft)
            await trio.lowlevel.checkpoint()

    def of_kind(self, number: int, kind: bytes) -> AsyncIterator[tuple[bytes, bytes]]:
        return self.scan(*span(number, kind))

    async def inode(self, number: int) -> Inode | None:
        with suppress(Damaged):  # a malformed one is as good as none
            value = await self.get(key(number, INODE))
            return None if value is None else parse_inode(value)
        return None

    async def existing(self, number: int) -> Inode:
        return parse_inode(await self.get(key(number, INODE)) or b"")

    def save(self, number: int, inode: Inode) -> None:
        self.put(key(number, INODE), encode(inode))

    async def delete(self, number: int) -> None:
        async for stored, _ in self.scan(*whole_span(number)):
            self.put(stored, None)
        self.put(unfinished_key(number), None)
        self.tables.execute("DELETE FROM inodes WHERE number = ?", (number,))

    def enter(self, parent: int, cookie: int, child: int, name: bytes) -> None:
        self.put(key(parent, NAME) + name, encode((child, cookie)))
        self.put(entry_key(parent, cookie), encode((child, name)))

    def is_lost(self, stored: bytes) -> bool:
        """Whether a lost node would have held this key."""
        return any(low <= stored < high for low, high in self.draft.gaps)

    def is_harmed(self, number: int) -> bool:
        """Whether a lost node may have held any of the inode's records."""
        first, end = key(number, INODE), key(number, b"z")
        return any(low < end and first < high for low, high in self.draft.gaps)

    def marks(self, number: int) -> Mark:
        row = self.tables.execute("SELECT flags FROM marks WHERE number = ?", (number,)).fetchone()
        return Mark(row[0] if row else 0)

    def mark(self, number: int, mark: Mark) -> None:
        self.require_salvage()
        flags = int(self.marks(number) | mark)
        self.tables.execute("REPLACE INTO marks VALUES (?, ?)", (number, flags))

    def require_salvage(self) -> None:
        if not self.salvage:
            raise WouldLose

    def lose(self, number: int, text: str, name: bytes = b"") -> None:
        self.require_salvage()
        if len(self.losses) < _MOST_LOSSES:
            self.losses.append(Loss(number, name, text))
        else:
            self.unlisted += 1
