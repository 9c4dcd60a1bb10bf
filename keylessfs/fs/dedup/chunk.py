"""A chunk in memory, as the pieces in which it was written, so that it need not be copied."""

from collections.abc import Iterator

from blake3 import blake3

_SHORT = 32 << 10
_SAMPLES, _SAMPLE = 8, 512


class Chunk:
    __slots__ = ("length", "pieces")

    def __init__(self, *pieces: memoryview) -> None:
        self.pieces = list(pieces)
        self.length = sum(map(len, pieces))

    def add(self, data: memoryview) -> None:
        pieces = self.pieces
        if pieces and len(data) < _SHORT and len(pieces[-1]) < 4 * _SHORT:
            pieces[-1] = memoryview(b"".join((pieces[-1], data)))
        elif data:
            pieces.append(data)
        self.length += len(data)

    def slices(self, start: int, end: int) -> Iterator[memoryview]:
        for piece in self.pieces:
            if end <= 0:
                return
            if start < len(piece):
                yield piece[max(start, 0) : end]
            start, end = start - len(piece), end - len(piece)

    def fingerprint(self, key: bytes) -> int:
        """32 bits of a hash of its length and of samples. It finds chunks, and proves nothing."""
        hasher, length = blake3(self.length.to_bytes(4), key=key), self.length
        parts = self.pieces if length <= _SHORT else self._samples()
        return int.from_bytes(hasher.update(b"".join(parts)).digest(4))

    def _samples(self) -> list[memoryview]:
        parts, pieces, last = [], iter(self.pieces), self.length - _SAMPLE
        piece, first = next(pieces), 0
        for sample in range(_SAMPLES):
            start = last * sample // (_SAMPLES - 1)
            while start + _SAMPLE > first + len(piece):
                parts.append(piece[max(start - first, 0) :])
                piece, first = next(pieces), first + len(piece)
            parts.append(piece[max(start - first, 0) : start + _SAMPLE - first])
        return parts
