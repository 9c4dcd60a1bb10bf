"""Transposition of bit matrices. Bit j of word w in a row is column 64 * w + j."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def _swap_corners(tile: NDArray[np.uint64], size: int, mask: np.uint64) -> None:
    """In each square of 2 * size bits a side, exchange the two quarters off the diagonal."""
    shift = np.uint64(size)
    for start in range(0, 64, 2 * size):
        for row in range(start, start + size):
            differ = ((tile[row] >> shift) ^ tile[row + size]) & mask
            tile[row] ^= differ << shift
            tile[row + size] ^= differ


# pythran export transpose_bits(uint64[:,:] order(C), uint64[:,:] order(C))
def transpose_bits(source: NDArray[np.uint64], target: NDArray[np.uint64]) -> None:
    """Transpose `source`, of shape (64 * a, b), into `target`, of shape (64 * b, a)."""
    tile = np.empty(64, np.uint64)
    for down in range(target.shape[1]):
        for across in range(source.shape[1]):
            for row in range(64):
                tile[row] = source[64 * down + row, across]
            _swap_corners(tile, 32, np.uint64(0x00000000FFFFFFFF))
            _swap_corners(tile, 16, np.uint64(0x0000FFFF0000FFFF))
            _swap_corners(tile, 8, np.uint64(0x00FF00FF00FF00FF))
            _swap_corners(tile, 4, np.uint64(0x0F0F0F0F0F0F0F0F))
            _swap_corners(tile, 2, np.uint64(0x3333333333333333))
            _swap_corners(tile, 1, np.uint64(0x5555555555555555))
            for row in range(64):
                target[64 * across + row, down] = tile[row]
