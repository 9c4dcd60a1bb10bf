"""zstd, for the event loop's thread alone."""

import zstandard

from keylessfs.backends import Bytes
from keylessfs.store.errors import Damaged

_SAMPLE = 2048
_compressor = zstandard.ZstdCompressor(level=1)
_decompressor = zstandard.ZstdDecompressor()

compress = _compressor.compress


def _pays(before: int, after: int) -> bool:
    return after < before - before // 8


def looks_compressible(data: Bytes) -> bool:
    """A guess from one sample, which spares noise the cost of a full attempt."""
    middle = max(len(data) - _SAMPLE, 0) // 2
    sample = data[middle : middle + _SAMPLE]
    return len(data) >= 128 and _pays(len(sample), len(compress(sample)))


def squeeze(data: Bytes) -> bytes | None:
    packed = compress(data)
    return packed if _pays(len(data), len(packed)) else None


def expand(data: Bytes, limit: int) -> bytes:
    try:
        if not 0 <= zstandard.frame_content_size(data) <= limit:
            raise Damaged("compressed data claims an impossible size")
        return _decompressor.decompress(data)
    except zstandard.ZstdError:
        raise Damaged("compressed data is malformed") from None


def wrap(data: bytes, *, allowed: bool) -> bytes:
    """A record behind one byte that says whether it is compressed."""
    return b"z" + compress(data) if allowed else b"-" + data


def unwrap(data: Bytes, limit: int) -> Bytes:
    if data[:1] not in (b"z", b"-"):
        raise Damaged("a stored record has an unknown encoding")
    return expand(data[1:], limit) if data[:1] == b"z" else data[1:]
