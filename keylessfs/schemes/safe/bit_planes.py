"""Many blocks at once, as planes: plane j holds bit j of every block, 64 blocks to a word.

A matrix over GF(2) then codes all the blocks by adding whole planes.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from keylessfs import kernels
from keylessfs.schemes.linear.xor_schedule import Schedule, Strip

Words = NDArray[np.uint64]
Bits = NDArray[np.uint8]
"""A matrix of zeros and ones, a byte for each."""


class PlaneMap(Schedule):
    """A matrix over GF(2) that is part of a key, compiled for the XOR kernel."""

    def __init__(self, matrix: Bits) -> None:
        # Among hundreds of dense rows, the search for shared sums costs more than it saves.
        super().__init__(matrix, reused=False)
        self._outputs = len(matrix)

    def __call__(self, planes: Words) -> Words:
        words = planes.shape[1]
        result = np.empty((self._outputs, words), np.uint64)
        self.run(_strips(planes), _strips(result), 1, 8 * words)
        return result


def _strips(planes: Words) -> list[Strip]:
    flat, words = planes.reshape(-1), planes.shape[1]
    return [(flat, start, words) for start in range(0, len(flat), words)]


def transpose(rows: Words) -> Words:
    """Turn blocks into planes, or planes into blocks. Rows of zeros fill the last word."""
    if missing := -len(rows) % 64:
        rows = np.concatenate([rows, np.zeros((missing, rows.shape[1]), np.uint64)])
    result = np.empty((64 * rows.shape[1], len(rows) // 64), np.uint64)
    kernels.load("transpose").transpose_bits(np.ascontiguousarray(rows), result)
    return result


def pack(bits: NDArray[np.uint8] | NDArray[np.bool_]) -> Words:
    """Rows of bits, a multiple of 64 long, as rows of words."""
    return np.packbits(np.ascontiguousarray(bits), axis=-1, bitorder="little").view(np.uint64)


def eliminate(matrix: Bits, columns: Iterable[int]) -> tuple[Bits, list[int]]:
    """Gauss-Jordan elimination on these columns, in order, passing over dependent ones.

    Returns the new matrix and the pivots. Column `pivots[i]` has its only one in row i.
    """
    rows = np.packbits(matrix, axis=1, bitorder="little")
    pivots: list[int] = []
    for column in columns:
        top = len(pivots)
        if top == len(rows):
            break
        has_one = (rows[:, column >> 3] & (1 << (column & 7))) != 0
        found = top + int(has_one[top:].argmax())
        if has_one[found]:
            has_one[found] = False
            rows[has_one] ^= rows[found]
            rows[[top, found]] = rows[[found, top]]
            pivots.append(column)
    return np.unpackbits(rows, axis=1, count=matrix.shape[1], bitorder="little"), pivots
