"""Fewer XORs for one matrix over GF(2), by computing once what several rows share.

This changes the speed only, never a result.
"""

import numpy as np

from keylessfs.schemes.linear.gf256 import Matrix

# A sub-sum costs a store and a load of its own, so it must save about this many terms.
_WORTHWHILE = 4
# More of each kind would push the sources out of the first-level cache.
_MOST = 32


def share(bits: Matrix) -> Matrix:
    """Put rows for sub-sums on top, and add a column for each, in the same order.

    A sub-sum uses only inputs and earlier sub-sums.
    """
    bases = _nearest_rows(bits)
    differences = bits.copy()
    differences[list(bases)] ^= bits[list(bases.values())]
    pairs, sums = _common_pairs(differences)
    # A row is first used as a base only after its own base was, so this order is a valid one.
    kept = list(dict.fromkeys(bases.values()))
    start = sums.shape[1]
    pairs, sums = (np.pad(part, ((0, 0), (0, len(kept)))) for part in (pairs, sums))
    sums[list(bases), [start + kept.index(base) for base in bases.values()]] = 1
    subsums = np.concatenate([pairs, sums[kept]])
    sums[kept] = np.eye(len(kept), sums.shape[1], start, np.uint8)
    return np.concatenate([subsums, sums])


def _nearest_rows(bits: Matrix) -> dict[int, int]:
    """For each row that is best computed from another, that one: Prim's spanning tree."""
    packed = np.packbits(bits, axis=1)
    cost = bits.sum(axis=1, dtype=np.int64)
    nearest = np.full(len(bits), -1)
    waiting = np.ones(len(bits), bool)
    bases: dict[int, int] = {}
    while waiting.any() and len(bases) < _MOST:
        row = int(np.flatnonzero(waiting)[cost[waiting].argmin()])
        waiting[row] = False
        if nearest[row] >= 0:
            bases[row] = int(nearest[row])
        via = np.bitwise_count(packed ^ packed[row]).sum(axis=1, dtype=np.int64) + _WORTHWHILE
        nearest[via < cost] = row
        cost = np.minimum(cost, via)
    return bases


def _common_pairs(bits: Matrix) -> tuple[Matrix, Matrix]:
    """Paar's greedy method: the pairs that most rows add, and the rows rewritten to use them."""
    rows, columns = bits.shape
    sums = np.zeros((rows, columns + _MOST), np.float32)
    sums[:, :columns] = bits
    pairs = np.zeros((_MOST, sums.shape[1]), np.uint8)
    uses = np.einsum("ri,rj->ij", sums, sums)
    found = 0
    while found < _MOST:
        np.fill_diagonal(uses, 0)
        a, b = divmod(int(uses.argmax()), len(uses))
        if uses[a, b] <= _WORTHWHILE:
            break
        both = sums[:, a] * sums[:, b]
        changed = [a, b, columns + found]
        sums[:, changed] += both[:, None] * (-1, -1, 1)
        uses[changed] = np.einsum("ri,rj->ij", sums[:, changed], sums)
        uses[:, changed] = uses[changed].T
        pairs[found, [a, b]] = 1
        found += 1
    return pairs[:found, : columns + found], sums[:, : columns + found].astype(np.uint8)
