"""The field GF(2^m) of a Goppa code, and polynomials over it, lowest coefficient first."""

import numpy as np
from numpy.typing import NDArray

Elements = NDArray[np.int64]

MODULI = {6: 0x43, 7: 0x83, 8: 0x11D, 9: 0x211, 10: 0x409, 11: 0x805}
"""A primitive polynomial for each m. Part of the stored format."""


class Field:
    """Arithmetic on arrays of elements, by tables of logarithms."""

    def __init__(self, bits: int) -> None:
        self.bits = bits
        self.size = 1 << bits
        order = self.size - 1
        powers = [1]
        for _ in range(order - 1):
            doubled = powers[-1] << 1
            powers.append(doubled ^ MODULI[bits] if doubled & self.size else doubled)
        # Zero's logarithm points past the powers into zeros, so a product needs no branch.
        self.exp: Elements = np.array(2 * powers + [0] * (2 * order + 1), np.int64)
        self.log: Elements = np.full(self.size, 2 * order, np.int64)
        self.log[powers] = np.arange(order)

    def multiply(self, a: Elements | int, b: Elements | int) -> Elements:
        return np.asarray(self.exp[self.log[a] + self.log[b]])

    def invert(self, a: Elements | int) -> Elements:
        """The inverses of elements that are not zero."""
        return np.asarray(self.exp[self.size - 1 - self.log[a]])

    def powers(self, points: Elements, count: int) -> Elements:
        """Row i < `count` holds the i-th power of each point. Zero to the power of zero is one."""
        rows = np.ones((count, len(points)), np.int64)
        for i in range(1, count):
            rows[i] = self.multiply(rows[i - 1], points)
        return rows

    def evaluate(self, polynomial: Elements, points: Elements) -> Elements:
        values = np.zeros_like(points)
        for coefficient in polynomial[::-1]:
            values = self.multiply(values, points) ^ coefficient
        return values

    def to_bits(self, rows: Elements) -> NDArray[np.uint8]:
        """Entry [i, b, j] is bit b of element j of row i."""
        bits = [(rows >> bit).astype(np.uint8) & 1 for bit in range(self.bits)]
        return np.stack(bits, axis=1).astype(np.uint8)

    def is_irreducible(self, monic: Elements) -> bool:
        """Ben-Or's test, for degree 2 or more: a factor of degree i divides x^(size^i) - x."""
        degree = len(monic) - 1
        if not self.evaluate(monic, np.arange(self.size)).all():
            return False
        squares = self._reduced_powers(monic)[::2]
        x = np.zeros(degree, np.int64)
        x[1] = 1
        power = x
        for _ in range(degree // 2):
            for _ in range(self.bits):
                terms = self.multiply(self.multiply(power, power)[:, None], squares)
                power = np.bitwise_xor.reduce(terms)
            if not self._coprime(monic, power ^ x):
                return False
        return True

    def _reduced_powers(self, monic: Elements) -> Elements:
        """Row i holds x^i modulo the polynomial, as far as a product can reach."""
        degree = len(monic) - 1
        rows = np.eye(2 * degree - 1, degree, dtype=np.int64)
        for i in range(degree, len(rows)):
            rows[i] = self.multiply(rows[i - 1, -1], monic[:-1])
            rows[i, 1:] ^= rows[i - 1, :-1]
        return rows

    def _coprime(self, a: Elements, b: Elements) -> bool:
        a, b = a.copy(), b.copy()
        while (terms := np.flatnonzero(b)).size:
            degree = int(terms[-1])
            b = self.multiply(b[: degree + 1], self.invert(b[degree]))
            for top in range(len(a) - 1, degree - 1, -1):
                a[top - degree : top + 1] ^= self.multiply(a[top], b)
            a, b = b, a[:degree]
        return len(a) == 1
