"""Find a chunk in a live file, and prove by the seals of its extents that it is there."""

import logging
import zlib
from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import partial
from itertools import accumulate, chain, pairwise

from keylessfs.errors import Error
from keylessfs.fs.dedup.chunk import Chunk
from keylessfs.fs.dedup.index import Index
from keylessfs.fs.dedup.seals import Seals
from keylessfs.fs.dedup.segments import Hint
from keylessfs.fs.extents import Extents
from keylessfs.fs.records import INODE, Extent, Sealed, key, parse_inode
from keylessfs.store.errors import Damaged
from keylessfs.volume.tree.blocked import Blocked
from keylessfs.volume.volume import Volume

log = logging.getLogger(__name__)

Found = tuple[Hint, list[Sealed]]


def checksum(extents: Sequence[Sealed]) -> int:
    """Tells a hint's own chunk from one that has since been written in its place."""
    return zlib.crc32(b"".join([extent.seal for extent in extents]))


def _seals(extents: Sequence[Sealed]) -> list[tuple[int, bytes]]:
    return [(extent.length, extent.seal) for extent in extents]


def _contents(chunk: Chunk, extents: Sequence[Extent]) -> list[Iterable[memoryview]]:
    if len(extents) == 1:
        return [chunk.pieces]
    bounds = accumulate((extent.length for extent in extents), initial=0)
    return [chunk.slices(start, end) for start, end in pairwise(bounds)]


class Sharing:
    def __init__(self, volume: Volume, extents: Extents, index: Index) -> None:
        self._volume = volume
        self._extents = extents
        self._index = index
        self._seals = Seals(volume.store.secret.value, volume.store.host.random)

    def sealed(self, chunk: Chunk, extents: list[Extent]) -> list[Sealed]:
        seals = map(self._seals.make, _contents(chunk, extents))
        return [
            Sealed(x.length, x.pack, x.offset, x.stored, x.skip, seal)
            for x, seal in zip(extents, seals, strict=True)
        ]

    def find(self, chunk: Chunk, fingerprint: int, failed: set[Hint]) -> list[Sealed] | None:
        """Extents that may be used within this very step. `failed` lasts through its attempts."""
        found = self.search(chunk, fingerprint, failed)
        return found[1] if found else None

    def search(self, chunk: Chunk, fingerprint: int, failed: set[Hint]) -> Found | None:
        hints = (x for x in self._index.find(fingerprint) if x.length == chunk.length)
        return self._first(hints, partial(self.is_equal, chunk), failed)

    def confirm(self, found: Found, failed: set[Hint]) -> list[Sealed] | None:
        """As `find`, for a chunk that was found in an older state, and is no longer in memory."""
        hint, then = found
        others = (x for x in self._index.find(hint.fingerprint) if x.checksum == hint.checksum)
        now = self._first(chain([hint], others), lambda x: _seals(x) == _seals(then), failed)
        return now[1] if now else None

    def _first(
        self, hints: Iterable[Hint], fits: Callable[[list[Sealed]], bool], failed: set[Hint]
    ) -> Found | None:
        for hint in hints:
            if hint in failed:
                continue
            try:
                extents = self.held(hint)
                if extents and self._is_sound(extents) and fits(extents):
                    return hint, extents
            except Damaged as error:
                log.info("a damaged file is not shared from: %s", error)
            except Blocked as blocked:
                raise Blocked(partial(_wait_or_give_up, blocked.wait, hint, failed)) from None
        return None

    def held(self, hint: Hint) -> list[Sealed] | None:
        """The extents of a hint's chunk, if its file still has all of them."""
        # Extents beyond the size are dead already, though they are removed only in steps.
        inode = self._volume.files.get(key(hint.number, INODE))
        if inode is None or not hint.length <= hint.end <= parse_inode(inode).size:
            return None
        extents = self._extents.exactly(hint.number, hint.end - hint.length, hint.end)
        return extents if extents and checksum(extents) == hint.checksum else None

    def _is_sound(self, extents: list[Sealed]) -> bool:
        return all(map(self._volume.may_share, sorted({extent.pack for extent in extents})))

    def is_equal(self, chunk: Chunk, extents: list[Sealed]) -> bool:
        seals = (extent.seal for extent in extents)
        return all(map(self._seals.matches, seals, _contents(chunk, extents)))


async def _wait_or_give_up(
    wait: Callable[[], Awaitable[object]], hint: Hint, failed: set[Hint]
) -> object:
    """Another file's damage must not fail this write."""
    try:
        return await wait()
    except Error as error:
        log.info("a file that can't be read is not shared from: %s", error)
        failed.add(hint)
        return None
