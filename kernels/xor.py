"""Multiply chunks by a matrix over GF(2), written as a program of XOR sums.

A chunk is worked through in blocks of `planes` planes of 32 words; the last block may be
narrower. The planes of every source are copied side by side into `slots`, where they are aligned
and can't evict each other from the first-level cache. Each sum is then gathered in registers.

The bounds of sources and targets are checked here. The program and its slots are trusted.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Words = NDArray[np.uint64]
    Program = NDArray[np.uint32]
    Strips = list[tuple[Words, int, int]]

# pythran export run((uint64[:], int, int) list, (uint64[:], int, int) list,
#                    uint32[:], int, int, bool, int, int, uint64[:])

WIDTH = 32
# Masking an index proves it positive, which removes Python's wrap-around from the inner loops.
POSITIVE = 0xFFFFFFFFFFFF


def add_up(target: Words, start: int, slots: Words, program: Program, at: int) -> int:
    """Store the sum that begins at program[at], and return where the next one begins."""
    z = np.uint64(0)
    # Pythran keeps only a spelled-out list on the stack, and unrolls a `for` over a constant
    # range into code that the C++ compiler no longer vectorises. Hence this list and `while`.
    total = [z, z, z, z, z, z, z, z, z, z, z, z, z, z, z, z,
             z, z, z, z, z, z, z, z, z, z, z, z, z, z, z, z]  # fmt: skip
    term = (at & POSITIVE) + 1
    end = term + int(program[term - 1])
    # A loop that might not run at all would make the compiler keep `total` in memory.
    while True:
        slot = int(program[term])
        j = 0
        while j < WIDTH:
            total[j] ^= slots[slot + j]
            j += 1
        term += 1
        if term >= end:
            break
    j = 0
    while j < WIDTH:
        target[(start & POSITIVE) + j] = total[j]
        j += 1
    return end


def copy(target: Words, to: int, source: Words, start: int, count: int) -> None:
    j = 0
    while j < count:
        target[(to & POSITIVE) + j] = source[(start & POSITIVE) + j]
        j += 1


def fit(strips: Strips, rows: int, words: int) -> bool:
    for i in range(len(strips)):
        start, step = strips[i][1], strips[i][2]
        if start < 0 or step < words or start + (rows - 1) * step + words > len(strips[i][0]):
            return False
    return True


def run(
    sources: Strips,
    targets: Strips,
    program: Program,
    subsums: int,
    planes: int,
    plain: bool,
    rows: int,
    words: int,
    slots: Words,
) -> bool:
    """Code `rows` chunks of `words` words, or return False if a strip is too small for them.

    A strip is a buffer, its first word and a step from row to row. `program` holds the shared
    sub-sums, then one sum for each plane of each target. A sum is its number of terms, at least
    one, then the first word of each term's slot. A `plain` program treats all planes alike, so
    its last block can overlap the one before it instead of being narrower.
    """
    if not (fit(sources, rows, words) and fit(targets, rows, words)):
        return False
    inputs = len(sources) * planes
    spare = (inputs + subsums) * WIDTH
    for row in range(rows):
        for due in range(0, words, planes * WIDTH):
            block = max(0, min(due, words - planes * WIDTH)) if plain else due
            width = min(WIDTH, (words - block) // planes)
            for i in range(len(sources)):
                source = sources[i][0]
                start = sources[i][1] + row * sources[i][2] + block
                slot = i * planes * WIDTH
                if width == WIDTH:
                    copy(slots, slot, source, start, planes * WIDTH)
                else:
                    for plane in range(planes):
                        copy(slots, slot + plane * WIDTH, source, start + plane * width, width)
            at = 0
            for subsum in range(subsums):
                at = add_up(slots, (inputs + subsum) * WIDTH, slots, program, at)
            for i in range(len(targets)):
                target = targets[i][0]
                start = targets[i][1] + row * targets[i][2] + block
                for plane in range(planes):
                    if width == WIDTH:
                        at = add_up(target, start + plane * WIDTH, slots, program, at)
                    else:
                        at = add_up(slots, spare, slots, program, at)
                        copy(target, start + plane * width, slots, spare, width)
    # The slots may have held pads.
    for j in range(spare + WIDTH):
        slots[j] = 0
    return True
