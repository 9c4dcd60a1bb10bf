"""Decoding a binary Goppa code, whenever 2 * errors + erasures <= 2t.

Erasures are unknowns of a linear system, which the XOR kernel solves for all blocks at once. The
equations left over show whether there are errors too, and only then does the algebraic decoder run.
"""

import functools

import numpy as np

from keylessfs import kernels
from keylessfs.schemes.base import DecodeError
from keylessfs.schemes.safe.bit_planes import PlaneMap, Words, eliminate, pack, transpose
from keylessfs.schemes.safe.goppa_key import PrivateKey


class Decoder:
    """Takes and returns planes."""

    def __init__(self, key: PrivateKey) -> None:
        self._key = key
        self._unscramble = PlaneMap(key.unscrambler.T)
        # Shares rotate, so each lost backend shows up as several patterns of erasures.
        self._solver = functools.lru_cache(maxsize=64)(functools.partial(_solver, key))
        field = key.field
        powers = field.powers(key.support, key.size.errors + 1)
        terms = [field.to_bits(field.multiply(powers, 1 << bit)) for bit in range(field.bits)]
        self._terms = pack(np.stack(terms, axis=1).reshape(len(powers) * field.bits, -1))

    def __del__(self) -> None:
        if hasattr(self, "_terms"):
            self._terms.fill(0)

    def correct(self, received: Words, erased: tuple[int, ...]) -> Words:
        """The codewords nearest to `received`, whose `erased` planes may hold anything."""
        limit = 2 * self._key.size.errors
        if len(erased) > limit:
            raise DecodeError(f"{len(erased)} bits of each block are lost, and {limit} may be")
        codewords = received.copy()
        if self._fill(codewords, erased):
            return codewords
        blocks = transpose(codewords)
        if self._remove_errors(blocks, erased):
            codewords = transpose(blocks)
            if self._fill(codewords, erased):
                return codewords
        raise DecodeError(
            f"a block has {len(erased)} bits lost and more than {(limit - len(erased)) // 2} "
            "wrong: shares are altered, or the key is wrong"
        )

    def message(self, codewords: Words) -> Words:
        return self._unscramble(codewords[self._key.information])

    def _fill(self, planes: Words, erased: tuple[int, ...]) -> bool:
        """Solve for the erased planes, and say whether that makes every block a codeword."""
        solved = self._solver(erased)(planes)
        planes[list(erased)] = solved[: len(erased)]
        return not solved[len(erased) :].any()

    def _remove_errors(self, blocks: Words, erased: tuple[int, ...]) -> bool:
        key, field = self._key, self._key.field
        # A polynomial without repeated roots gives the same binary code as its square, and the
        # square gives 2t syndromes. An erasure takes one away, and its own position with it.
        weights = field.invert(field.evaluate(key.polynomial, key.support))
        weights = field.multiply(weights, weights)
        for position in erased:
            weights = field.multiply(weights, key.support ^ key.support[position])
        count = 2 * key.size.errors - len(erased)
        if count < 2:
            return False
        checks = field.multiply(field.powers(key.support, count), weights).T
        table = np.ascontiguousarray(checks, np.uint16)
        try:
            correct = kernels.load("goppa").correct_errors
            return bool(correct(blocks, table, self._terms, field.exp, field.log))
        finally:
            for secret in (weights, checks, table):
                secret.fill(0)


def _solver(key: PrivateKey, erased: tuple[int, ...]) -> PlaneMap:
    """Gives the erased planes, then checks on the others that are zero for a codeword."""
    # Any 2t columns are independent, so every erased position becomes a pivot.
    equations, _ = eliminate(key.parity, erased)
    equations[:, list(erased)] = 0
    solver = PlaneMap(equations)
    equations.fill(0)
    return solver
