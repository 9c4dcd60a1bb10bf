"""A matrix compiled for the XOR kernel, and the checks that make the kernel safe to call."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from keylessfs import kernels
from keylessfs.schemes import gf256
from keylessfs.schemes.base import Bytes, Rows
from keylessfs.schemes.gf256 import Matrix

ALIGNMENT = 64
"""A chunk coded over GF(2^8) is a multiple of this: one word for each of eight planes."""

_WIDTH = 32
_local = threading.local()


class Strip(NamedTuple):
    """Chunks at even steps in a buffer, one for each stripe. Counted in 8-byte words."""

    words: NDArray[np.uint64]
    start: int
    step: int


def strip(rows: Rows) -> Strip:
    """The chunks of one share."""
    if rows.ndim != 2 or rows.shape[1] % 8:
        raise ValueError(f"rows of shape {rows.shape} are not rows of whole words")
    return Strip(np.frombuffer(rows.data, np.uint64), 0, rows.shape[1] // 8)


def parts(buffer: Bytes | Rows, count: int, chunk: int) -> list[Strip]:
    """The strips of a buffer in which each stripe is `count` chunks side by side."""
    words = np.frombuffer(buffer, np.uint64)
    return [Strip(words, i * chunk // 8, count * chunk // 8) for i in range(count)]


class Schedule:
    """Computes targets = matrix * sources over GF(2^8), of which GF(2) is a part.

    A chunk is cut into blocks of 2048 bytes, the last perhaps shorter, and a block into eight
    equal planes. Plane b holds bit b of the block's field elements.
    """

    def __init__(self, matrix: Matrix, *, reused: bool = True) -> None:
        """`reused` spends some milliseconds on finding sums that several rows share."""
        self._shape = matrix.shape
        self._used: list[int] = np.flatnonzero(matrix.any(axis=0)).tolist()
        matrix = matrix[:, self._used]
        self._planes = 8 if (matrix > 1).any() else 1
        bits = gf256.bit_matrix(matrix) if self._planes == 8 else matrix
        inputs = bits.shape[1]
        if reused:
            bits = _share_subsums(bits)
        self._subsums = bits.shape[1] - inputs
        self._slots = bits.shape[1] + 1
        counts = bits.sum(axis=1, dtype=np.int64)
        terms = np.nonzero(bits)[1] * _WIDTH
        self._program = np.insert(terms, np.cumsum(counts) - counts, counts).astype(np.uint32)
        self._run = kernels.load("xor").run

    def run(
        self, sources: Sequence[Strip], targets: Sequence[Strip], rows: int, chunk: int
    ) -> None:
        """Code `rows` chunks of `chunk` bytes, without the GIL. A target may be a source."""
        if (len(targets), len(sources)) != self._shape:
            raise ValueError(
                f"a matrix of shape {self._shape} can't turn {len(sources)} sources "
                f"into {len(targets)} targets"
            )
        if chunk % (8 * self._planes):
            raise ValueError(f"a chunk of {chunk} bytes is no multiple of {8 * self._planes}")
        words = chunk // 8
        sources = [sources[i] for i in self._used]
        for buffer, start, step in (*sources, *targets):
            if start < 0 or step < words or start + (rows - 1) * step + words > len(buffer):
                raise ValueError(f"a buffer is too small for {rows} chunks of {chunk} bytes")
        if not all(target.words.flags.writeable for target in targets):
            raise ValueError("a target is read-only")
        self._run(
            [source.words for source in sources],
            [source[1:] for source in sources],
            [target.words for target in targets],
            [target[1:] for target in targets],
            self._program,
            self._subsums,
            self._planes,
            rows,
            words,
            _workspace(self._slots * _WIDTH),
        )


def _workspace(words: int) -> NDArray[np.uint64]:
    """This thread's slots, starting on a cache line."""
    slots: NDArray[np.uint64] | None = getattr(_local, "slots", None)
    if slots is None or len(slots) < words:
        spacious = np.zeros(words + 8, np.uint64)
        slots = _local.slots = spacious[-spacious.ctypes.data % 64 // 8 :]
    return slots


# A sub-sum costs two loads and a store, so fewer uses than this don't repay it.
_WORTHWHILE_USES = 5
# More would push the sources out of the first-level cache.
_MOST_SUBSUMS = 32


def _share_subsums(bits: Matrix) -> Matrix:
    """Give the pairs that most rows add a column of their own, and a row on top to compute it.

    This is Paar's greedy method, from "Optimized Arithmetic for Reed-Solomon Encoders".
    """
    rows, columns = bits.shape
    sums = np.zeros((rows, columns + _MOST_SUBSUMS), np.float32)
    sums[:, :columns] = bits
    pairs = np.zeros((_MOST_SUBSUMS, sums.shape[1]), np.float32)
    uses = np.einsum("ri,rj->ij", sums, sums)
    found = 0
    while found < _MOST_SUBSUMS:
        np.fill_diagonal(uses, 0)
        a, b = divmod(int(uses.argmax()), len(uses))
        if uses[a, b] < _WORTHWHILE_USES:
            break
        both = sums[:, a] * sums[:, b]
        changed = [a, b, columns + found]
        sums[:, changed] += both[:, None] * (-1, -1, 1)
        uses[changed] = np.einsum("ri,rj->ij", sums[:, changed], sums)
        uses[:, changed] = uses[changed].T
        pairs[found, [a, b]] = 1
        found += 1
    return np.concatenate([pairs[:found], sums])[:, : columns + found].astype(np.uint8)
