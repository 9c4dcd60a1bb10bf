"""The binary codes of the keyless storage paper: their tables, error correction and repair lists.

A word is an integer whose bit j is position j of the code.
"""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from keylessfs import kernels
from keylessfs.schemes.base import Bytes, DecodeError
from keylessfs.schemes.linear import gf256
from keylessfs.schemes.linear.gf256 import Matrix
from keylessfs.schemes.linear.xor_schedule import Schedule, parts, strip

Words = NDArray[np.int64]

_FAILED = 1 << 15
_BATCH = 16384


def _cyclic(polynomial: int, length: int, *, parity: bool = False) -> Matrix:
    shifts = np.arange(length - polynomial.bit_length() + 1)
    rows = _matrix(polynomial << shifts, length)
    if parity:
        rows = np.column_stack([rows, np.bitwise_xor.reduce(rows, axis=1)])
    return gf256.reduce(rows)[0]


def _matrix(words: Words, length: int) -> Matrix:
    return ((words[:, None] >> np.arange(length)) & 1).astype(np.uint8)


def _words(matrix: Matrix) -> Words:
    return matrix.astype(np.int64) @ (1 << np.arange(matrix.shape[1]))


def _span(words: Words) -> Words:
    """Entry i is the sum of the words that the bits of i select."""
    sums = np.zeros(1, np.int64)
    for word in words:
        sums = np.concatenate([sums, sums ^ word])
    return sums


# Stored format: the Hamming code as the paper prints it, a BCH code and the extended Golay code.
GENERATORS = {
    "8,4,4": _matrix(np.array([0b01101001, 0b10101010, 0b11001100, 0b11110000]), 8),
    "15,5,7": _cyclic(0b10100110111, 15),
    "24,12,8": _cyclic(0b110001110101, 23, parity=True),
}


class BinaryCode:
    def __init__(self, generator: Matrix) -> None:
        self.generator = generator
        self.dimension, self.length = generator.shape
        reduced, pivots = gf256.reduce(generator)
        free = [j for j in range(self.length) if j not in pivots]
        self.parity_check = np.eye(self.length, dtype=np.uint8)[free]
        self.parity_check[:, pivots] = reduced[:, free].T
        self._dual = _span(_words(self.parity_check))[1:]
        self.distance = int(np.bitwise_count(_span(_words(generator))[1:]).min())
        self.dual_distance = int(np.bitwise_count(self._dual).min())
        self._corrector = functools.lru_cache(maxsize=64)(self._build_corrector)

    @functools.cached_property
    def table(self) -> Words:
        """For each syndrome, the lightest error pattern that has it."""
        table = np.full(1 << len(self.parity_check), -1)
        patterns = np.zeros(1, np.int64)
        while len(patterns):
            syndromes, first = np.unique(self._syndromes(patterns), return_index=True)
            new = table[syndromes] < 0
            table[syndromes[new]] = leaders = patterns[first[new]]
            patterns = np.unique(leaders[:, None] | (1 << np.arange(self.length)))
        return table

    @property
    def table_bytes(self) -> int:
        """The size of the table with its patterns packed, as the paper counts it."""
        return int(len(self.table) * self.length // 8)

    def privacy(self, segments: int) -> int:
        """The most stored positions that say nothing of the first `segments`.

        A leak is a dual word that touches one of those. Theorem 1's s' - k - 1 is a lower bound.
        """
        leaks = self._dual[self._dual % (1 << segments) != 0]
        return int(np.bitwise_count(leaks >> segments).min()) - 1

    def _syndromes(self, words: Words) -> Words:
        return _words(np.bitwise_count(words[:, None] & _words(self.parity_check)) & 1)

    def errors(self, words: Words, received: int) -> Words:
        """The wrong bits among the `received` positions of each word: Algorithm 1b, steps 5 to 7.

        One of the guesses, all zeros or all ones, gets at least half of the other positions right.
        """
        erased = ~received & ((1 << self.length) - 1)
        zeros = self.table[self._syndromes(words & received)] & received
        ones = self.table[self._syndromes(words | erased)] & received
        return np.where(np.bitwise_count(zeros) < np.bitwise_count(ones), zeros, ones)

    def repair_list(self, position: int, available: Sequence[int], free: int = 0) -> list[int]:
        """The fewest positions whose XOR is this one, not counting those in the word `free`."""
        allowed = sum(1 << j for j in {position, *available})
        usable = self._dual[(self._dual & ~allowed == 0) & (self._dual >> position & 1 == 1)]
        if not len(usable):
            raise DecodeError(f"the {len(available)} shares that are left can't rebuild this one")
        chosen = _matrix(usable, self.length)[:, available]
        best = np.lexsort((_words(chosen), np.bitwise_count(usable & ~free)))[0]
        return [j for j, used in zip(available, chosen[best], strict=True) if used]

    def correct(self, received: Mapping[int, Bytes], wanted: Sequence[int]) -> Matrix:
        """The `wanted` positions, from equally long buffers of whole words, some of them wrong.

        Every bit position is a word of its own, and may have its errors in other places.
        """
        positions = tuple(sorted(received))
        syndromes_of, table, basis, rebuild = self._corrector(positions, tuple(wanted))
        look_up = kernels.load("syndrome").look_up
        buffers = [np.frombuffer(received[j], np.uint8) for j in positions]
        out = np.empty((len(wanted), len(buffers[0])), np.uint8)
        for start in range(0, out.shape[1], _BATCH):
            pieces = [buffer[start : start + _BATCH] for buffer in buffers]
            size = len(pieces[0])
            syndromes = np.empty((len(positions) - len(basis), size), np.uint8)
            sources = [strip(piece[None]) for piece in pieces]
            syndromes_of.run(sources, parts(syndromes, len(syndromes), size), 1, size)
            planes = np.concatenate([pieces[i] for i in basis]).view(np.uint64)
            if not look_up(syndromes.reshape(-1).view(np.uint64), table, planes, size // 8):
                raise DecodeError("more shares are wrong than the code can correct")
            targets = [strip(row[None, start : start + size]) for row in out]
            rebuild.run(parts(planes.data, len(basis), size), targets, 1, size)
        return out

    def _build_corrector(
        self, positions: tuple[int, ...], wanted: tuple[int, ...]
    ) -> tuple[Schedule, NDArray[np.uint16], list[int], Schedule]:
        """Make both guesses once for each syndrome that the received positions alone can show.

        That leaves one look-up for each word, and none where nothing is wrong.
        """
        spare = self.distance - 1 - (self.length - len(positions))
        if spare < 0:
            raise DecodeError(f"{len(positions)} shares are left, and {-spare} more are needed")
        reduced, basis = gf256.reduce(self.generator[:, [*positions, *wanted]])
        others = [i for i in range(len(positions)) if i not in basis]
        checks = np.eye(len(positions), dtype=np.uint8)[others]
        checks[:, basis] = reduced[:, others].T
        samples = _span(np.array([1 << positions[i] for i in others], np.int64))
        errors = self.errors(samples, sum(1 << j for j in positions))
        table = _words(_matrix(errors, self.length)[:, [positions[i] for i in basis]])
        table[2 * np.bitwise_count(errors) > spare] = _FAILED
        rebuild = Schedule(reduced[:, len(positions) :].T)
        return Schedule(checks), table.astype(np.uint16), basis, rebuild


@functools.cache
def named(name: str) -> BinaryCode:
    return BinaryCode(GENERATORS[name])
