"""Files that are being written in order, each with the chunk that is not complete yet.

That chunk's bytes wait here, since they may turn out to be stored already. The inode counts them
at once, and they get extents before anything commits, copies or reads that part of the tree.
"""

from dataclasses import dataclass, field

from keylessfs.fs.dedup.chunk import Chunk
from keylessfs.fs.extents import Extents
from keylessfs.fs.records import Extent

_MOST_BYTES = 24 << 20
_MOST_STREAMS = 4096


@dataclass(slots=True, repr=False)
class Stream:
    number: int
    origin: int
    """Where the writing in order began."""
    start: int
    """Where the chunk begins in the file."""
    chunk: Chunk = field(default_factory=Chunk)
    stored: list[Extent] = field(default_factory=list)
    """The first part of the chunk, if that could not wait."""
    held: int = 0
    """The length of the rest."""
    synced: bool = False

    @property
    def end(self) -> int:
        return self.start + self.chunk.length


class Streams:
    def __init__(self, extents: Extents) -> None:
        self._extents = extents
        self._streams: dict[int, Stream] = {}
        """The one that has been idle for longest comes first."""
        self._bytes = 0
        self.get = self._streams.get
        self.held = 0

    def use(self, stream: Stream) -> None:
        self._streams.pop(stream.number, None)
        self._streams[stream.number] = stream

    def drop(self, number: int) -> None:
        if stream := self._streams.pop(number, None):
            self.store(stream)
            self.advance(stream)

    def hold(self, stream: Stream, data: memoryview) -> None:
        """`data` must stay as it is until the chunk is complete."""
        stream.chunk.add(data)
        stream.held += len(data)
        self.held += len(data)
        self._bytes += len(data)

    def keep(self, stream: Stream, data: memoryview) -> None:
        """Hold the end of a write, whose caller may reuse its buffer."""
        whole = data.obj
        # A view keeps its whole object in memory.
        is_safe = isinstance(whole, bytes) and len(whole) <= 4 * len(data)
        self.hold(stream, data if is_safe else memoryview(bytes(data)))
        while self._bytes > _MOST_BYTES or len(self._streams) > _MOST_STREAMS:
            self.drop(next(iter(self._streams)))

    def advance(self, stream: Stream) -> None:
        """Begin the next chunk, now that this one has its extents."""
        self._bytes -= stream.chunk.length
        self.held -= stream.held
        stream.start, stream.chunk, stream.stored, stream.held = stream.end, Chunk(), [], 0

    def store(self, stream: Stream) -> None:
        """Give the waiting bytes extents. The chunk goes on, and this never blocks."""
        length = stream.chunk.length
        for data in stream.chunk.slices(length - stream.held, length):
            self._extents.extend(stream.number, stream.end - stream.held, data, stream.stored)
            stream.held -= len(data)
            self.held -= len(data)

    def store_all(self) -> None:
        if self.held:
            for stream in self._streams.values():
                self.store(stream)

    def holds(self, number: int, start: int, end: int) -> bool:
        stream = self._streams.get(number)
        return stream is not None and max(start, stream.end - stream.held) < min(end, stream.end)
