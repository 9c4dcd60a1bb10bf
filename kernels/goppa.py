"""The Goppa decoder's inner loop: syndromes, Berlekamp-Massey, and a search for the roots.

Field elements are multiplied as `exp[log[a] + log[b]]`. The tables send zero to zero.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def _syndromes(
    word: NDArray[np.uint64], checks: NDArray[np.uint16], syndromes: NDArray[np.uint16]
) -> None:
    syndromes[:] = 0
    for position in range(checks.shape[0]):
        if (word[position >> 6] >> np.uint64(position & 63)) & np.uint64(1):
            syndromes ^= checks[position]


def _shortest_recurrence(
    syndromes: NDArray[np.uint16],
    exp: NDArray[np.int64],
    log: NDArray[np.int64],
    current: NDArray[np.int64],
) -> int:
    """Berlekamp-Massey. Leaves the recurrence in `current`, and returns its length."""
    count = len(syndromes)
    order = len(log) - 1
    logs = np.empty(count, np.int64)
    for i in range(count):
        logs[i] = log[syndromes[i]]
    current[:] = 0
    current[0] = 1
    earlier = np.zeros(count + 1, np.int64)
    saved = np.zeros(count + 1, np.int64)
    length, earlier_length, gap, earlier_miss = 0, 0, 1, 0
    for step in range(count):
        miss = 0
        for i in range(length + 1):
            miss ^= exp[log[current[i]] + logs[step - i]]
        if miss == 0:
            gap += 1
            continue
        grows = 2 * length <= step
        if grows:
            for i in range(length + 1):
                saved[i] = log[current[i]]
        ratio = (log[miss] + order - earlier_miss) % order
        for i in range(earlier_length + 1):
            current[i + gap] ^= exp[ratio + earlier[i]]
        if grows:
            for i in range(length + 1):
                earlier[i] = saved[i]
            earlier_length, earlier_miss, gap = length, log[miss], 1
            length = step + 1 - length
        else:
            gap += 1
    return length


def _roots(
    recurrence: NDArray[np.int64],
    degree: int,
    terms: NDArray[np.uint64],
    bits: int,
    roots: NDArray[np.uint64],
) -> int:
    """Mark the positions where the error locator is zero, and count them.

    The locator is the recurrence read backwards, so that the field's zero can be a position.
    """
    words = len(roots)
    values = np.zeros(terms.shape[1], np.uint64)
    for power in range(degree + 1):
        for bit in range(bits):
            if (recurrence[degree - power] >> bit) & 1:
                values ^= terms[power * bits + bit]
    found = 0
    for w in range(words):
        nonzero = np.uint64(0)
        for bit in range(bits):
            nonzero |= values[bit * words + w]
        left = ~nonzero
        roots[w] = left
        while left:
            left &= left - np.uint64(1)
            found += 1
    return found


# pythran export correct_errors(uint64[:,:] order(C), uint16[:,:] order(C), uint64[:,:] order(C),
#     int64[], int64[])
def correct_errors(
    received: NDArray[np.uint64],
    checks: NDArray[np.uint16],
    terms: NDArray[np.uint64],
    exp: NDArray[np.int64],
    log: NDArray[np.int64],
) -> bool:
    """Correct each row of `received` in place. False, at once, if one has too many errors.

    `checks[j]` is what position j adds to the syndromes. `terms[i * m + b]` holds 2^b * x^i for
    the x of every position, as m rows of bits, one after the other.
    """
    count, words = checks.shape[1], received.shape[1]
    bits = terms.shape[1] // words
    syndromes = np.empty(count, np.uint16)
    recurrence = np.empty(count + 1, np.int64)
    roots = np.empty(words, np.uint64)
    for row in range(received.shape[0]):
        _syndromes(received[row], checks, syndromes)
        errors = _shortest_recurrence(syndromes, exp, log, recurrence)
        if errors == 0:
            continue
        if 2 * errors > count or _roots(recurrence, errors, terms, bits, roots) != errors:
            return False
        for w in range(words):
            received[row, w] ^= roots[w]
    return True
