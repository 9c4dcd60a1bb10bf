"""A matrix compiled for the XOR kernel, and the checks that make the kernel safe to call."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from keylessfs import kernels
from keylessfs.schemes.base import Bytes, Rows
from keylessfs.schemes.linear import common_subsums, gf256
from keylessfs.schemes.linear.gf256 import Matrix

ALIGNMENT = 64
"""A chunk coded over GF(2^8) is a multiple of this: one word for each of eight planes."""

_WIDTH = 32
_RUN = 16
_WORD = np.dtype(np.uint64)
_local = threading.local()

Strip = tuple[NDArray[np.uint64], int, int]
"""Chunks at even steps, one for each stripe: a buffer, a start and a step, in 8-byte words."""


def strip(rows: Rows) -> Strip:
    """The chunks of one share."""
    _, width = rows.shape
    if width % 8:
        raise ValueError(f"rows of {width} bytes are not whole words")
    # Unlike `reshape`, this refuses rows that aren't in C order, and so never makes a copy.
    return np.frombuffer(rows, _WORD), 0, width // 8


def strips(shares: Rows) -> list[Strip]:
    # By index, because iterating over an array ends in an exception that costs a microsecond.
    return [strip(shares[share]) for share in range(len(shares))]


def skip(strips: Sequence[Strip], stripes: int) -> list[Strip]:
    """The same strips, from a later stripe on."""
    return [(words, start + stripes * step, step) for words, start, step in strips]


def parts(buffer: Bytes | Rows, count: int, chunk: int) -> list[Strip]:
    """The strips of a buffer in which each stripe is `count` chunks side by side."""
    words = np.frombuffer(buffer, _WORD)
    step = count * chunk // 8
    return [(words, start, step) for start in range(0, step, chunk // 8)]


class _Program(NamedTuple):
    sums: NDArray[np.uint32]
    subsums: int
    planes: int
    slots: int


def _compile(bits: Matrix, inputs: int, planes: int) -> _Program:
    # The kernel has no empty sum, so a row of zeros adds slot 0 to itself.
    empty = ~bits.any(axis=1, keepdims=True)
    rows, columns = np.nonzero(np.hstack([empty, empty, bits]))
    counts = np.bincount(rows, minlength=len(bits))
    terms = np.maximum(columns - 2, 0) * _WIDTH
    sums = np.insert(terms, np.cumsum(counts) - counts, counts).astype(np.uint32)
    return _Program(sums, bits.shape[1] - inputs, planes, bits.shape[1] + 1)


class Schedule:
    """Computes targets = matrix * sources over GF(2^8), of which GF(2) is a part.

    A chunk is cut into blocks of 2048 bytes, the last perhaps shorter, and a block into eight
    equal planes. Plane b holds bit b of the block's field elements.
    """

    _narrow = _wide = _Program(np.zeros(0, np.uint32), 0, 1, 0)

    def __init__(self, matrix: Matrix, *, reused: bool = True) -> None:
        """`reused` spends some milliseconds on finding sums that several rows share."""
        self._shape = matrix.shape
        self._used: list[int] = np.flatnonzero(matrix.any(axis=0)).tolist()
        matrix = matrix[:, self._used]
        self._plain = binary = not (matrix > 1).any()
        bits = matrix if binary else gf256.bit_matrix(matrix)
        inputs = bits.shape[1]
        if reused:
            bits = common_subsums.share(bits)
        self._narrow = self._wide = _compile(bits, inputs, 1 if binary else 8)
        if binary and max(bits.shape) <= 64:
            # Planes mean nothing to a plain XOR, but longer runs of each chunk stream faster.
            runs = np.kron(bits, np.eye(_RUN, dtype=np.uint8))
            self._wide = _compile(runs, _RUN * inputs, _RUN)
        self._run = kernels.load("xor").run

    def __del__(self) -> None:
        # The matrix may be a key, or part of one.
        self._narrow.sums.fill(0)
        self._wide.sums.fill(0)

    def run(
        self, sources: Sequence[Strip], targets: Sequence[Strip], rows: int, chunk: int
    ) -> None:
        """Code `rows` chunks of `chunk` bytes, without the GIL. No target may be a source."""
        if (len(targets), len(sources)) != self._shape:
            raise ValueError(
                f"a matrix of shape {self._shape} can't turn {len(sources)} sources "
                f"into {len(targets)} targets"
            )
        program = self._wide if chunk >= 8 * _WIDTH * self._wide.planes else self._narrow
        if chunk % (unit := 8 * self._narrow.planes):
            raise ValueError(f"a chunk of {chunk} bytes is no multiple of {unit}")
        for buffer, _, _ in targets:
            if not buffer.flags.writeable:
                raise ValueError("a target is read-only")
        if targets and not self._run(
            [sources[i] for i in self._used],
            list(targets),
            program.sums,
            program.subsums,
            program.planes,
            self._plain,
            rows,
            chunk // 8,
            _workspace(program.slots * _WIDTH),
        ):
            raise ValueError(f"a buffer is too small for {rows} chunks of {chunk} bytes")


def _workspace(words: int) -> NDArray[np.uint64]:
    """This thread's slots, starting on a cache line."""
    slots: NDArray[np.uint64] | None = getattr(_local, "slots", None)
    if slots is None or len(slots) < words:
        spacious = np.zeros(words + 8, np.uint64)
        slots = _local.slots = spacious[-spacious.ctypes.data % 64 // 8 :]
    return slots
