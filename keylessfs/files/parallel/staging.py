"""Cut files into chunks with no turn, and upload those that no live file holds.

What is found in an older state is only a hint. Under the turn, each such chunk is looked for again.
"""

from typing import NamedTuple

from msgspec.structs import replace

from keylessfs.fs.dedup.chunk import Chunk
from keylessfs.fs.dedup.deduplicator import WORTH_A_HINT, Deduplicator
from keylessfs.fs.dedup.segments import Hint
from keylessfs.fs.dedup.sharing import Found, checksum
from keylessfs.fs.extents import pack_data
from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.records import Sealed
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.turns.taker import TurnTaker
from keylessfs.volume.errors import Revoked
from keylessfs.volume.volume import ParallelUpload

_PLAIN_STEP = 1 << 20


class _Part(NamedTuple):
    extents: list[Sealed]
    """In the upload's packs, unless it has a source."""
    fingerprint: int | None = None
    source: Hint | None = None

    @property
    def length(self) -> int:
        return sum(extent.length for extent in self.extents)


class Staging:
    """One upload. Its user lets only one task at a time add to it."""

    def __init__(self, turns: TurnTaker, upload: ParallelUpload) -> None:
        self.upload = upload
        self.first_pack = 0
        """Set when the upload is entered."""
        self.extents = 0
        self.uncut: dict[Staged, None] = {}
        """The files that end in the middle of a chunk."""
        settings = turns.settings
        self.deduplicates = settings.deduplication and settings.compression and upload.compresses
        self._turns = turns
        self._for_reader: Deduplicator | None = None
        self._uploaded: dict[int, _Part] = {}

    def _dedup(self, filesystem: Filesystem) -> Deduplicator:
        if filesystem.volume.writable:
            return filesystem.dedup
        # An index is read once, and the reader's own would lack what earlier turns have added.
        self._for_reader = self._for_reader or Deduplicator(filesystem.volume, filesystem.extents)
        return self._for_reader

    async def find_cut(self, begun: Chunk, data: memoryview) -> int | None:
        if not self.deduplicates:
            return min(len(data), _PLAIN_STEP)
        return (await self._turns.reading()).filesystem.dedup.chunker.cut(begun, data)

    async def store(self, start: int, chunk: Chunk) -> _Part:
        if self.deduplicates and chunk.length >= WORTH_A_HINT:
            part = await self._share_or_upload(start, chunk)
        else:
            await self.upload.admit(chunk.length)
            extents = pack_data(self.upload, start, _joined(chunk))
            part = _Part([Sealed(x.length, x.pack, x.offset, x.stored) for x in extents])
        self.extents += len(part.extents)
        return part

    async def _share_or_upload(self, start: int, chunk: Chunk) -> _Part:
        with await self._turns.reading() as filesystem:
            dedup, failed = self._dedup(filesystem), set[Hint]()
            fingerprint, sharing = chunk.fingerprint(dedup.key), dedup.sharing
            twin = self._uploaded.get(fingerprint)
            if twin and twin.length == chunk.length and sharing.is_equal(chunk, twin.extents):
                return twin

            def search() -> Found | None:
                dedup.index.require_loaded()
                return sharing.search(chunk, fingerprint, failed)

            dedup.index.earn(chunk.length)
            if found := await filesystem.run(search):
                return _Part(found[1], fingerprint, found[0])
        await self.upload.admit(chunk.length)
        extents = sharing.sealed(chunk, list(pack_data(self.upload, start, _joined(chunk))))
        part = self._uploaded[fingerprint] = _Part(extents, fingerprint)
        return part

    async def finish(self) -> None:
        """Returns once a write quorum has all that was added."""
        for staged in list(self.uncut):
            await staged.cut()
        await self.upload.finish()


class Staged:
    """The data that one file has in an upload. It must come in the order of its offsets."""

    def __init__(self, staging: Staging, start: int) -> None:
        self.staging = staging
        self._parts: list[tuple[int, _Part]] = []
        self._start, self._begun = start, Chunk()

    async def add(self, offset: int, data: memoryview) -> int:
        """Takes up to the end of the next chunk, and gives how much that is."""
        if offset != self._start + self._begun.length:
            await self.cut()
            self._start = offset
        if (cut := await self.staging.find_cut(self._begun, data)) is None:
            self._begun.add(memoryview(bytes(data)))  # the caller may reuse its buffer
            self.staging.uncut[self] = None
            return len(data)
        await self._store(Chunk(*self._begun.pieces, data[:cut]))
        return cut

    async def cut(self) -> None:
        if self._begun.length:
            await self._store(self._begun)

    async def _store(self, chunk: Chunk) -> None:
        start = self._start
        self._parts.append((start, await self.staging.store(start, chunk)))
        self._start = start + chunk.length
        self.forget()

    def forget(self) -> None:
        """Let go of the chunk that is begun."""
        self._begun = Chunk()
        self.staging.uncut.pop(self, None)

    async def enter(self, filesystem: Filesystem, number: int) -> None:
        """In the turn in which the upload was entered."""
        for start, part in self._parts:
            if not await filesystem.run(self._attach, filesystem, number, start, part, set[Hint]()):
                await _store_anew(filesystem, number, start, part)

    def _attach(
        self, filesystem: Filesystem, number: int, start: int, part: _Part, failed: set[Hint]
    ) -> bool:
        """False if no live file holds a shared chunk any more."""
        dedup = filesystem.dedup
        if part.fingerprint is not None:
            dedup.index.require_loaded()
        if part.source is None:
            extents = [replace(x, pack=self.staging.first_pack + x.pack) for x in part.extents]
        elif live := dedup.sharing.confirm((part.source, part.extents), failed):
            extents = [replace(x, shared_at=filesystem.volume.appender.pack) for x in live]
        else:
            return False
        write = filesystem.extents.prepare(number, start, part.length)
        filesystem.extents.account(write)
        filesystem.extents.enter(number, start, extents)
        if part.fingerprint is not None:
            hint = Hint(part.fingerprint, number, write.end, part.length, checksum(extents))
            dedup.index.add(hint)
        return True


def _joined(chunk: Chunk) -> memoryview:
    return chunk.pieces[0] if len(chunk.pieces) == 1 else memoryview(b"".join(chunk.pieces))


async def _store_anew(filesystem: Filesystem, number: int, start: int, part: _Part) -> None:
    """Dead bytes must not be pointed to, since gc may have marked without them. So copy them."""
    gone = Revoked("data that it was to share has been deleted or damaged meanwhile")
    try:
        data = memoryview(b"".join([await filesystem.read_extent(x) for x in part.extents]))
    except (Unreadable, Damaged):
        raise gone from None
    if not filesystem.dedup.sharing.is_equal(Chunk(data), part.extents):
        raise gone
    while data:
        data = data[await filesystem.write(number, start + part.length - len(data), data) :]
    await filesystem.dedup.finish(number)
