"""Where content-defined chunks end.

A gear hash takes a step for each byte, and each step waits for the last. So in `find_cut` a filter
of six bytes, which the compiler vectorizes, passes one place in 4,096, and only those are hashed.
In monotonous data, such as a log, the filter may pass nothing. `find_any_cut` hashes every place.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

WINDOW = 48
BLOCK = 512
# Masking an index proves it positive, which removes Python's wrap-around from the inner loops.
POSITIVE = 0xFFFFFFFFFFFF


def _any_passes(data: NDArray[np.uint8], at: int, count: int) -> bool:
    """Of `count` places. No run of one byte passes, so padding is fast."""
    # All in bytes and without a branch, so that one instruction serves 32 places.
    least, step = np.uint8(255), 0
    while step < count:
        near = np.uint8(
            int(data[(at & POSITIVE) + step + 47])
            + int(data[(at & POSITIVE) + step + 46]) * 3
            + int(data[(at & POSITIVE) + step + 44]) * 9
            + int(data[(at & POSITIVE) + step + 37]) * 27
            + 0x65
        )
        far = np.uint8(
            int(data[(at & POSITIVE) + step + 22]) + int(data[(at & POSITIVE) + step + 3]) * 3
        )
        least = min(least, np.uint8(near | np.uint8(far & np.uint8(15))))
        step += 1
    return bool(least == 0)


# pythran export find_cut(uint8[], uint64[], int)
def find_cut(data: NDArray[np.uint8], table: NDArray[np.uint64], limit: int) -> int:
    """The end of the first window that passes the filter with a 32-bit hash below `limit`, or 0."""
    places, at = len(data) - WINDOW + 1, 0
    while at < places:
        count = min(BLOCK, places - at)
        if not _any_passes(data, at, count):
            at += count
            continue
        while count > 32 and not _any_passes(data, at, 32):
            at, count = at + 32, count - 32
        while not _any_passes(data, at, 1):
            at += 1
        value, step = np.uint64(0), 0
        while step < WINDOW:
            value = value + value + table[int(data[(at & POSITIVE) + step])]
            step += 1
        if int(value >> np.uint64(32)) < limit:
            return at + WINDOW
        at += 1
    return 0


# pythran export find_any_cut(uint8[], uint64[], int)
def find_any_cut(data: NDArray[np.uint8], table: NDArray[np.uint64], limit: int) -> int:
    """The end of the first window with another 32-bit hash below `limit`, or 0."""
    value, at, length = np.uint64(0), 0, len(data)
    while at < length:
        value = value + value + table[int(data[at & POSITIVE])]
        at += 1
        # Bytes before the window have been shifted out of the low 48 bits.
        if int(np.uint32(value >> np.uint64(WINDOW - 32))) < limit and at >= WINDOW:
            return at
    return 0
