"""Read ahead across files that are read whole, in the order in which they were made.

That is how `get`, `cp -r` and `tar` go through a tree. Behind a remote backend each file would
otherwise wait for a round trip of its own.
"""

import contextlib
from collections import deque

from keylessfs.errors import Error
from keylessfs.fs.records import EXTENT, INODE, ROOT, key, parse_extent, parse_inode, split_key
from keylessfs.volume.tree.btree import END
from keylessfs.volume.volume import Range, Volume

_LONGEST_STEP = 64  # directories, links and empty files take inode numbers too
_FILES_TO_BEGIN = 2
_LEAST_WINDOW = 128 << 10
_WINDOW = 3 << 19
_EXPECTED_WINDOW = 8 << 20
_MOST_KEYS = 4096
_DEEPEST = 256


class Series:
    def __init__(self, volume: Volume) -> None:
        self._volume = volume
        self._current = 0
        self._finished = False
        self._files = self._bytes = 0
        self._cursor = b""
        """The key up to which the tree has been looked through."""
        self._ahead: deque[tuple[int, int]] = deque()
        """The inode and stored length of each extent that was asked for early."""
        self._bytes_ahead = 0
        self._looking = False
        self._expected = self._known_inside = 0
        self._last_inside = 0

    def expect(self, folder: int) -> None:
        """All below this directory is going to be read, and nothing else. That needs no guess."""
        self._expected = self._known_inside = folder

    def _is_expected(self, folder: int) -> bool:
        above = folder
        for _ in range(_DEEPEST):
            if above in (self._expected, self._known_inside):
                self._known_inside = folder
                return True
            value = self._volume.files.get(key(above, INODE)) if above != ROOT else None
            if value is None:
                break
            above = parse_inode(value).parent
        return False

    def note(self, number: int, start: int, end: int, size: int, stored: int) -> None:
        """A range of a file is being read, and takes `stored` bytes in its packs."""
        if number != self._current:
            self._enter(number, start)
        self._finished |= end >= size
        self._bytes += stored
        # What is fetched beyond the last file is wasted, so it stays small beside what was used.
        window = max(min(_LEAST_WINDOW + 16 * self._bytes, _WINDOW), self._bytes // 8)
        if self._expected:
            window = max(window, _EXPECTED_WINDOW)
        window = min(window, self._volume.blocks.widest // 2)
        wanted = window - self._bytes_ahead - (size - end)
        due = self._files >= _FILES_TO_BEGIN and wanted >= window // 4 and self._cursor < END
        if due and not self._looking and self._volume.blocks.ranges.downloading:
            self._looking = True
            self._volume.roster.nursery.start_soon(self._look_ahead, wanted)

    def _enter(self, number: int, start: int) -> None:
        if self._finished and start == 0 and 0 < number - self._current <= _LONGEST_STEP:
            self._files += 1
        else:
            self._files = self._bytes = self._bytes_ahead = 0
            self._cursor, self._ahead, self._last_inside = b"", deque(), number
        self._current, self._finished = number, False
        while self._ahead and self._ahead[0][0] <= number:
            self._bytes_ahead -= self._ahead.popleft()[1]

    def _next_page(self, wanted: int) -> tuple[list[tuple[int, int, Range]], int, bytes]:
        """Inode, stored length and place of the next extents; how many keys; where to go on."""
        low = max(self._cursor, key(self._current + 1, INODE))
        entries, cursor = self._volume.files.page(low, END, 512)
        found: list[tuple[int, int, Range]] = []
        for stored, value in entries:
            number, kind, _ = split_key(stored)
            if wanted <= 0:
                return found, len(entries), stored
            if kind == INODE and self._expected:
                if not self._is_expected(parse_inode(value).parent):
                    near = number - max(self._last_inside, self._current) < _LONGEST_STEP
                    return found, 1, key(number + 1, INODE) if near else END
                self._last_inside = number
            elif kind == EXTENT:
                extent = parse_extent(value)
                length = extent.stored or extent.length
                # A large file reads ahead for itself once it is reached.
                early = extent.stored or min(length, max(wanted, _LEAST_WINDOW))
                place = self._volume.locate(extent.pack, extent.offset, early)
                if isinstance(place, Range):
                    found.append((number, length, place))
                wanted -= length
        return found, len(entries), cursor

    async def _look_ahead(self, wanted: int) -> None:
        ahead, keys, places = self._ahead, 0, []
        try:
            # A read that needs these bytes meets the same error, and reports it.
            with contextlib.suppress(Error):
                while wanted > 0 and keys < _MOST_KEYS and self._cursor < END:
                    found, count, cursor = await self._volume.run(self._next_page, wanted)
                    if ahead is not self._ahead:
                        return
                    self._cursor, keys = cursor, keys + count + 1
                    for number, length, place in found:
                        ahead.append((number, length))
                        places.append(place)
                        self._bytes_ahead += length
                        wanted -= length
                self._volume.blocks.prefetch_remote(places)
            if wanted > 0 and not (self._expected and places):
                self._files = 0  # nothing more is near, so don't search again at every read
        finally:
            self._looking = False
