"""Small reads that a backend can serve at once, and so need no task or thread."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from keylessfs.schemes.base import DecodeError
from keylessfs.store.codec import TAG_SIZE, Codec
from keylessfs.store.connection import Connection
from keylessfs.store.objects import FEW, Store
from keylessfs.store.records import ObjectRef


class _Chunks(NamedTuple):
    """Where the chunks of an object lie, if they can be read one by one."""

    part: int
    """Bytes of payload in each."""
    row: int
    shares: list[tuple[int, str]]
    """The member and name of each share that holds them."""


def _chunks(codec: Codec, ref: ObjectRef) -> _Chunks:
    shares = list(zip(codec.members(ref.id), codec.names(ref.id), strict=True))
    return _Chunks(
        codec.geometry(ref.size).stripe // codec.threshold,
        codec.row_size(ref.size),
        shares[: codec.threshold] if codec.traits.systematic else [],
    )


class NonblockingReads:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._roster = store.roster
        self._chunks = lru_cache(2048)(_chunks)

    def _prompt(self, member: int) -> Connection | None:
        conn = self._roster.holders.get(member)
        return None if conn is None or conn.fault or conn.slow else conn

    def peek(self, ref: ObjectRef, start: int, end: int) -> bytes | None:
        """A range of the payload. None if it takes a real read, which reports any fault."""
        codec = self._store.codec_of(ref)
        part, row, shares = self._chunks(codec, ref)
        first, last, size = start // part, (end - 1) // part, row - TAG_SIZE
        if not shares or last - first >= FEW:
            return None
        if last > first:
            stripe, index = divmod(last, len(shares))
            if conn := self._prompt(shares[index][0]):
                conn.backend.anticipate(shares[index][1], stripe * row, size)
        plain = b""
        for number in range(first, last + 1):
            stripe, index = divmod(number, len(shares))
            member, name = shares[index]
            conn = self._prompt(member)
            chunk = conn.peek(name, stripe * row, size) if conn else None
            if chunk is None or len(chunk) != size:
                # While the caller waits for this share, its siblings can be made ready too.
                self.warm([ref], but=name)
                return None
            try:
                plain += codec.scheme.open_chunk(chunk, ref.key, stripe, index)
            except DecodeError:
                return None
        return plain[start - first * part : end - first * part]

    def warm(self, refs: Iterable[ObjectRef], but: str = "") -> None:
        """Make `peek` likely to work on these objects."""
        wanted: dict[Connection, list[str]] = {}
        for ref in refs:
            for member, name in self._chunks(self._store.codec_of(ref), ref).shares:
                if name != but and (conn := self._prompt(member)):
                    wanted.setdefault(conn, []).append(name)
        for conn, names in wanted.items():
            conn.backend.warm(names)
