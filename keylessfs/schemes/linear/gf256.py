"""Small matrices over GF(2^8), modulo x^8 + x^4 + x^3 + x^2 + 1. Bulk data never passes here."""

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.uint8]

POLYNOMIAL = 0x11D


def _products() -> Matrix:
    elements = np.arange(256, dtype=np.uint16)
    table = np.zeros((256, 256), np.uint16)
    shifted = elements
    for bit in range(8):
        table ^= np.outer((elements >> bit) & 1, shifted)
        shifted = (shifted << 1) ^ ((shifted >> 7) * POLYNOMIAL)
    return table.astype(np.uint8)


PRODUCT = _products()
INVERSE: Matrix = np.argmax(PRODUCT == 1, axis=1).astype(np.uint8)

# _BITS[a][i, j] is bit i of a * x^j: multiplication by a, as a matrix over GF(2).
_BITS: Matrix = np.unpackbits(PRODUCT[:, None, 1 << np.arange(8)], axis=1, bitorder="little")
_ONES = _BITS.sum(axis=(1, 2))


def multiply(left: Matrix, right: Matrix) -> Matrix:
    product: Matrix = np.bitwise_xor.reduce(PRODUCT[left[:, :, None], right[None]], axis=1)
    return product


def reduce(matrix: Matrix) -> tuple[Matrix, list[int]]:
    """The reduced row echelon form, and the column of each pivot."""
    rows = matrix.copy()
    pivots: list[int] = []
    for column in range(rows.shape[1]):
        top = len(pivots)
        if top == len(rows):
            break
        found = top + int(rows[top:, column].argmax())
        if not rows[found, column]:
            continue
        pivot = PRODUCT[INVERSE[rows[found, column]], rows[found]]
        rows[found] = rows[top]
        rows ^= PRODUCT[rows[:, column, None], pivot]
        rows[top] = pivot
        pivots.append(column)
    return rows, pivots


def rank(matrix: Matrix) -> int:
    return len(reduce(matrix)[1])


def express(wanted: Matrix, known: Matrix) -> Matrix | None:
    """X such that X * known = wanted, using the earliest rows of `known`; None if there is none."""
    rows, pivots = reduce(np.concatenate([known, wanted]).T)
    if pivots and pivots[-1] >= len(known):
        return None
    solution = np.zeros((len(wanted), len(known)), np.uint8)
    solution[:, pivots] = rows[: len(pivots), len(known) :].T
    return solution


def cauchy(xs: Matrix, ys: Matrix) -> Matrix:
    """1 / (x + y) for distinct elements. Every square part of it is invertible."""
    return INVERSE.take(np.bitwise_xor.outer(xs, ys))


def vandermonde(points: Matrix, rows: int) -> Matrix:
    """Row i holds the i-th power of each point."""
    matrix = np.ones((rows, len(points)), np.uint8)
    for row in range(1, rows):
        matrix[row] = PRODUCT[matrix[row - 1], points]
    return matrix


def systematic(shares: int, threshold: int) -> Matrix:
    """The identity above a Cauchy matrix: any `threshold` rows are independent. Stored format.

    Scaling keeps that property. Columns are scaled to make the first parity a plain XOR, then
    each row by the lowest factor that leaves the fewest ones in its bit matrix.
    """
    points = np.arange(shares, dtype=np.uint8)
    parity = cauchy(points[threshold:], points[:threshold])
    if len(parity):
        parity = PRODUCT[parity, INVERSE[parity[0]]]
        factors = 1 + _ONES[PRODUCT[1:, parity]].sum(axis=2).argmin(axis=0)
        parity = PRODUCT[factors[:, None], parity]
    return np.concatenate([np.eye(threshold, dtype=np.uint8), parity])


def bit_matrix(matrix: Matrix) -> Matrix:
    """The same map over GF(2), with eight rows and columns for each one."""
    rows, columns = matrix.shape
    return _BITS[matrix].transpose(0, 2, 1, 3).reshape(8 * rows, 8 * columns)
