"""Read an open file, and read ahead of one that is read in order."""

import contextlib
import errno
from dataclasses import dataclass

import trio

from keylessfs.backends import Bytes
from keylessfs.errors import Error
from keylessfs.fs.extents import Extents, coalesced
from keylessfs.fs.inodes import Inodes
from keylessfs.fs.records import FRAME, Extent, refusal
from keylessfs.fs.series import Series
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.records import ObjectRef
from keylessfs.volume import compression
from keylessfs.volume.volume import Range

_STEP = 1 << 20
_IN_ORDER = 4 << 20  # the kernel sends its own readahead slightly out of order
_LEAST_WINDOW = 8 << 20
_BYTES_A_SECOND = 1 << 30
_LEAST_REMOTE_WINDOW = 4 << 20
_JITTER = 0.25
_AT_ONCE = 32
_WAITS_TO_WARM = 3
_WARM = 512 << 20
_SCATTERED = 256
_SPARED = 7  # such windows go unplanned after one, since to plan them costs as much as to read


@dataclass(slots=True)
class OpenFile:
    number: int
    generation: int
    position: int = 0
    run: int = 0
    """How many bytes were just read in order."""
    began: float = 0.0
    """When the first of those was."""
    ahead: int = 0
    looking_ahead: bool = False
    waits: int = 0
    """How many reads out of order had to wait."""


@dataclass(slots=True)
class _Piece:
    start: int
    extent: Extent
    source: Range | Bytes


class Reading:
    def __init__(self, inodes: Inodes, extents: Extents) -> None:
        self._inodes = inodes
        self._extents = extents
        self._volume = inodes.volume
        self._blocks = inodes.volume.blocks
        self._series = Series(inodes.volume)
        self.expect = self._series.expect

    def _plan(self, file: OpenFile, start: int, end: int) -> tuple[list[_Piece], int, int]:
        """The pieces of a range, up to where they are complete, and the file's size."""
        inode = self._inodes.get(file.number)
        if inode.generation != file.generation:
            raise refusal(errno.ESTALE)
        end = min(end, inode.size)
        if start >= end:
            return [], start, inode.size
        extents, end = self._extents.within(file.number, start, end)
        locate, pieces = self._volume.locate, []
        for stop, extent in coalesced(extents):
            first = stop - extent.length
            if first < start or stop > end:
                extent = extent.part(max(start - first, 0), min(end, stop) - first)
            source = locate(extent.pack, extent.offset, extent.stored or extent.length)
            pieces.append(_Piece(max(first, start), extent, source))
        return pieces, end, inode.size

    async def read(self, file: OpenFile, start: int, length: int) -> Bytes:
        """Fewer bytes than `length` only at the end of the file."""
        volume, at, end = self._volume, start, start + length
        parts: list[Bytes] = []
        files = volume.files
        while at < end:
            pieces, stop, size = await volume.run(self._plan, file, at, end)
            if volume.files is not files:
                files = volume.files
                if parts:  # a reader has moved on, and one read must not mix two commits
                    parts, at = [], start
                    continue
            moves, end = volume.moves, min(start + length, size)
            remote = self._blocks.has_remote and self._note_remote(file, pieces, at, stop, size)
            self._look_ahead(file, at, stop, size, remote=remote)
            try:
                if missing := [piece for piece in pieces if not self._at_hand(piece)]:
                    self._look_around(file, at)
                    await self._fetch(missing)
            except (Unreadable, Damaged):
                if not await volume.moved_since(moves):
                    raise
                continue
            for piece in pieces:
                if piece.start > at:
                    parts.append(bytes(piece.start - at))
                parts.append(_content(piece))
                at = piece.start + piece.extent.length
            if stop > at:
                parts.append(bytes(stop - at))
            at = stop
        return parts[0] if len(parts) == 1 else b"".join(parts)

    async def read_extent(self, extent: Extent) -> Bytes:
        """Of no file, and so gc may have taken it."""
        volume, size = self._volume, extent.stored or extent.length
        source = await volume.run(volume.locate, extent.pack, extent.offset, size)
        data = await self._blocks.read(*source) if isinstance(source, Range) else source
        return _content(_Piece(0, extent, data))

    def _at_hand(self, piece: _Piece) -> bool:
        if isinstance(piece.source, Range):
            data = self._blocks.peek(*piece.source)
            if data is None:
                return False
            piece.source = data
        return True

    async def _fetch(self, pieces: list[_Piece]) -> None:
        errors: list[Error] = []

        async def work() -> None:
            while pieces and not errors:
                piece = pieces.pop()
                assert isinstance(piece.source, Range)
                try:
                    piece.source = await self._blocks.read(*piece.source)
                except Error as error:
                    errors.append(error)

        if len(pieces) == 1:
            await work()
        else:
            async with trio.open_nursery() as nursery:
                for _ in range(min(len(pieces), _AT_ONCE)):
                    nursery.start_soon(work)
        if errors:
            raise errors[0]

    def _note_remote(
        self, file: OpenFile, pieces: list[_Piece], start: int, end: int, size: int
    ) -> bool:
        """Whether these pieces take a remote backend. If so, the next files may be read ahead."""
        places = [piece.source for piece in pieces if isinstance(piece.source, Range)]
        try:
            if not places or not self._blocks.is_remote(places[0].ref):
                return False
        except Unreadable:
            return False  # the read meets this too, and looks whether gc has overtaken it
        self._series.note(file.number, start, end, size, sum(x.end - x.start for x in places))
        return True

    def _window(self, file: OpenFile, *, remote: bool) -> int:
        """It must cover what could have been read while one request is on its way."""
        if not remote:
            return _LEAST_WINDOW + int(self._blocks.latency * _BYTES_A_SECOND)
        # By the reader's own pace, since all beyond the place where it stops is downloaded in vain.
        delay = _JITTER + 4 * self._blocks.distance
        pace = file.run / max(trio.current_time() - file.began, _JITTER)
        return max(_LEAST_REMOTE_WINDOW, int(pace * delay), file.run // 4)

    def _look_ahead(self, file: OpenFile, start: int, end: int, size: int, *, remote: bool) -> None:
        if abs(start - file.position) > min(_IN_ORDER, 4 * (end - start) + file.run):
            file.run = file.ahead = 0
        if remote and not file.run:
            file.began = trio.current_time()
        file.run += end - start
        file.position = end
        if file.run < FRAME or file.looking_ahead or max(end, file.ahead) >= size:
            return
        if file.ahead - end > min(16 * file.run, self._blocks.widest):
            return
        window = self._window(file, remote=remote)
        goal = min(end + min(window, 16 * file.run, self._blocks.widest), size)
        if goal - file.ahead >= _STEP or goal == size:
            file.looking_ahead = True
            self._volume.roster.nursery.start_soon(self._prefetch, file, max(end, file.ahead), goal)

    def _look_around(self, file: OpenFile, start: int) -> None:
        """A pack's first read takes ten times as long as the next, unless it is made ready."""
        if file.run >= FRAME:
            return
        file.waits += 1
        # Ever more rarely, since in a very large file it helps little.
        if file.waits > _WAITS_TO_WARM and file.waits.bit_count() == 1:
            self._volume.roster.nursery.start_soon(self._warm, file, start)

    async def _warm(self, file: OpenFile, middle: int) -> None:
        with contextlib.suppress(Error, OSError):  # as in `_prefetch`
            start = max(0, middle - _WARM)
            pieces, _, _ = await self._volume.run(self._plan, file, start, middle + _WARM)
            self._blocks.warm({x.source.ref for x in pieces if isinstance(x.source, Range)})

    async def _prefetch(self, file: OpenFile, start: int, end: int) -> None:
        pieces: list[_Piece] = []
        # A read that needs these bytes meets the same error, and reports it.
        with contextlib.suppress(Error, OSError):
            pieces, end, _ = await self._volume.run(self._plan, file, start, end)
        file.ahead, file.looking_ahead = end, False
        places = [piece.source for piece in pieces if isinstance(piece.source, Range)]
        if self._blocks.has_remote:
            with contextlib.suppress(Error):
                self._blocks.prefetch_remote(places)
        wanted: dict[ObjectRef, tuple[int, int, int]] = {}
        for ref, first, last in places:
            low, high, total = wanted.get(ref, (first, last, 0))
            wanted[ref] = min(low, first), max(high, last), total + last - first
        dense = [
            (ref, low, high)
            for ref, (low, high, total) in wanted.items()
            if total >= FRAME // 4 and total * 8 >= high - low
        ]
        for ref, low, high in dense:
            with contextlib.suppress(Error):
                self._blocks.prefetch_local(ref, low, high)
        if len(places) > _SCATTERED and not dense and not self._blocks.has_remote:
            file.ahead += _SPARED * (end - start)


def _content(piece: _Piece) -> Bytes:
    extent, data = piece.extent, piece.source
    assert not isinstance(data, Range)
    if extent.stored:
        data = memoryview(compression.expand(data, FRAME))[extent.skip :][: extent.length]
    if len(data) != extent.length:
        raise Damaged("an extent is longer than its data")
    return data
