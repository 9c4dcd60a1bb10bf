"""Look syndromes up in a table, one for each bit position of the shares.

Syndromes and error patterns are both kept as planes: plane r holds bit r of every one.
Nothing here checks a bound: keylessfs.schemes.binary.code sizes the arrays.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Words = NDArray[np.uint64]

# pythran export look_up(uint64[:], uint16[:], uint64[:], int)

TILE = 256
# Masking an index proves it positive, which removes Python's wrap-around from the inner loops.
POSITIVE = 0xFFFFFFFFFFFF


def move_bits(
    target: Words, to: int, up: int, source: Words, start: int, down: int, count: int
) -> None:
    """In each 16-bit lane, add bit `down` of the source to bit `up` of the target."""
    lanes = np.uint64(0x0001000100010001)
    left, right = np.uint64(up), np.uint64(down)
    for j in range(count):
        bits = (source[(start & POSITIVE) + j] >> right) & lanes
        target[(to & POSITIVE) + j] ^= bits << left


def look_up(syndromes: Words, table: NDArray[np.uint16], planes: Words, words: int) -> bool:
    """Add table[syndrome] to `planes`. False if an entry with bit 15 set, a failure, was met."""
    lanes = np.empty(TILE, np.uint64)
    seen = np.uint64(0)
    for start in range(0, words, TILE):
        count = min(TILE, words - start)
        wrong = np.uint64(0)
        for plane in range(len(syndromes) // words):
            for j in range(count):
                wrong |= syndromes[((plane * words + start) & POSITIVE) + j]
        if wrong == 0:
            continue
        for position in range(16):
            for j in range(count):
                lanes[j] = 0
            for plane in range(len(syndromes) // words):
                move_bits(lanes, 0, plane, syndromes, plane * words + start, position, count)
            for j in range(count):
                four = int(lanes[j])
                errors = (
                    np.uint64(table[four & 0xFFFF])
                    | np.uint64(table[(four >> 16) & 0xFFFF]) << np.uint64(16)
                    | np.uint64(table[(four >> 32) & 0xFFFF]) << np.uint64(32)
                    | np.uint64(table[(four >> 48) & 0xFFFF]) << np.uint64(48)
                )
                lanes[j] = errors
                seen |= errors
            for plane in range(len(planes) // words):
                move_bits(planes, plane * words + start, position, lanes, 0, plane, count)
    return bool((seen >> np.uint64(15)) & np.uint64(0x0001000100010001) == 0)
