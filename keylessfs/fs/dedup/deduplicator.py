"""Write a file chunk by chunk, and share each chunk that a live file holds."""

import logging
from contextlib import suppress
from functools import partial

from keylessfs.errors import Error
from keylessfs.fs.dedup import pruning
from keylessfs.fs.dedup.chunk import Chunk
from keylessfs.fs.dedup.chunker import Chunker
from keylessfs.fs.dedup.index import Index
from keylessfs.fs.dedup.segments import Hint
from keylessfs.fs.dedup.sharing import Sharing, checksum
from keylessfs.fs.dedup.streams import Stream, Streams
from keylessfs.fs.extents import Extents
from keylessfs.fs.records import Sealed
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.store.secret import derive
from keylessfs.volume.tree.blocked import Blocked
from keylessfs.volume.volume import Volume, WriteBuffer

log = logging.getLogger(__name__)

WORTH_A_HINT = 256
_MOST_PIECES = 64


class Deduplicator(WriteBuffer):
    def __init__(self, volume: Volume, extents: Extents) -> None:
        self._volume = volume
        self._extents = extents
        secret = volume.store.secret.value
        self.key = derive("fingerprint", secret)
        self.chunker = Chunker(derive("chunk cuts", secret), volume.settings.sizes.chunk)
        self.index = Index(volume)
        self.sharing = Sharing(volume, extents, self.index)
        self._streams = Streams(extents)

    @property
    def _enabled(self) -> bool:
        """Sharing shows equal content by what is not uploaded, much as compression does."""
        volume, settings = self._volume, self._volume.settings
        wanted = settings.deduplication and settings.compression
        return wanted and volume.buffer is self and volume.appender.compresses

    # As the volume's write buffer.

    @property
    def held(self) -> int:
        return self._streams.held

    def holds(self, number: int, start: int, end: int) -> bool:
        return self._streams.holds(number, start, end)

    def flush_file(self, number: int) -> None:
        if stream := self._streams.get(number):
            self._streams.store(stream)

    def flush(self, *, checkpoint: bool = False) -> None:
        self._streams.store_all()
        if checkpoint:
            self.index.save()

    # Writing.

    async def write(self, number: int, offset: int, data: memoryview) -> int:
        """As `Extents.write`, and like it one step, which is the last thing that it waits for."""
        if not self._enabled:
            return await self._volume.run(self._extents.write, number, offset, data)
        self.index.earn(len(data))
        return await self._volume.run(self._write, number, offset, data, set[Hint]())

    def _write(self, number: int, offset: int, data: memoryview, failed: set[Hint]) -> int:
        change = self._extents.prepare(number, offset, len(data))
        data, size = data[: change.end - offset], change.inode.size
        stream = self._streams.get(number)
        if not (stream and stream.end == offset and self._is_intact(stream)):
            # Pages of a database, and lines that are added to a log, are not worth chunking.
            long = len(data) >= self.chunker.smallest // 8
            begins = offset == 0 and (long or not change.old)
            if not (begins or offset > size or (offset == size and long)):
                return self._extents.store(change, data)
            if stream:
                raise Blocked(partial(self.finish, number))
            stream = Stream(number, origin=offset, start=offset)
        self.index.require_loaded()

        chunks, begun, rest = [], stream.chunk, data
        while (cut := self.chunker.cut(begun, rest)) is not None:
            chunks.append((rest[:cut], *self._look_up(Chunk(*begun.pieces, rest[:cut]), failed)))
            begun, rest = Chunk(), rest[cut:]

        self._extents.account(change)
        self._streams.use(stream)
        for piece, fingerprint, shared in chunks:
            self._streams.hold(stream, piece)
            self._complete(stream, fingerprint, shared)
        self._streams.keep(stream, rest)
        return len(data)

    def _look_up(self, chunk: Chunk, failed: set[Hint]) -> tuple[int, list[Sealed] | None]:
        fingerprint = chunk.fingerprint(self.key)
        return fingerprint, self.sharing.find(chunk, fingerprint, failed)

    def _is_intact(self, stream: Stream) -> bool:
        """Whether the file still has the part of the chunk that was stored early."""
        if not stream.stored:
            return True
        if len(stream.stored) > _MOST_PIECES:
            return False
        found = self._extents.exactly(stream.number, stream.start, stream.end - stream.held)
        return [extent.part(0, extent.length) for extent in found or ()] == stream.stored

    def _complete(self, stream: Stream, fingerprint: int, shared: list[Sealed] | None) -> None:
        number, chunk = stream.number, stream.chunk
        if extents := shared:
            self._extents.discard(number, stream.start, stream.stored)
            for extent in extents:
                extent.shared_at = self._volume.appender.pack
        elif stream.stored:
            self._streams.store(stream)
            extents = self.sharing.sealed(chunk, stream.stored)
        else:
            extents = self.sharing.sealed(chunk, self._extents.place(stream.start, chunk.pieces))
        self._extents.enter(number, stream.start, extents)
        # A shared chunk gets a hint too, since this file may outlive the one that it came from.
        self.index.add(Hint(fingerprint, number, stream.end, chunk.length, checksum(extents)))
        self._streams.advance(stream)

    async def finish(self, number: int, *, syncing: bool = False) -> None:
        """Take a file to be complete, so that its last chunk can be shared.

        A first fsync counts as the end too, but later ones would cut a log into crumbs.
        """
        stream = self._streams.get(number)
        if stream is None or (syncing and stream.synced):
            return
        stream.synced = True
        try:
            await self._volume.run(self._finish, stream, set[Hint]())
        except Error as error:
            # The bytes are kept all the same, and the next commit reports what is wrong.
            log.debug("the last chunk of a file is not deduplicated: %s", error)
            syncing = False
        if not syncing and self._streams.get(number) is stream:
            self._streams.drop(number)

    def _finish(self, stream: Stream, failed: set[Hint]) -> None:
        current = self._streams.get(stream.number) is stream and self._enabled
        worthwhile = stream.chunk.length and stream.end - stream.origin >= WORTH_A_HINT
        if current and worthwhile and self._is_intact(stream):
            self._volume.admit(frees=True)
            self._complete(stream, *self._look_up(stream.chunk, failed))

    async def prune(self, *, thorough: bool) -> None:
        """Drop stale hints: if `thorough` always, and otherwise once most of them must be.

        While gc can't repack, each segment would keep a whole pack, so it is done then too.
        """
        volume, usage = self._volume, self._volume.usage
        if thorough or (not volume.failure and await volume.free_space()):
            most = 2 * (usage.inodes + usage.bytes // self.chunker.smallest) if usage.bytes else 0
            always = thorough or volume.maintenance.absent_members()
            await self.index.prune(self.sharing.held, above=0 if always else most)
        else:
            with suppress(Unreadable, Damaged):  # gc's own walk meets that too, and reports it
                await pruning.drop_stale(volume, self.sharing.held)
        await pruning.evacuate(volume)
