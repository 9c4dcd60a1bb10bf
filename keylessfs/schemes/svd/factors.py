"""A matrix of 24-bit integers as U, D and randomly scaled rows of V, and back.

U and V are kept as 32-bit integers. With 16 rows of entries up to 2^23, rounding U moves a product
by at most 16 * 2^23 / 2^31 = 1/16, and rounding V by as much again. So a product lies within 1/8 of
its integer, and no order of floating-point operations can round it to another.
"""

import os
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from keylessfs.errors import Error

Reals = NDArray[np.float64]

ROWS = 16
ENTRY = 3
"""Bytes in an entry."""
UNIT = 2.0**30
MARGIN = 0.25
"""How far from its integer a product may lie before encoding refuses it."""


@dataclass(frozen=True, slots=True)
class Factors:
    u: NDArray[np.int32]
    """The left singular vectors, one a column, times `UNIT`."""
    d: Reals
    """The singular values."""
    v: NDArray[np.int32]
    """The right singular vectors, one a row, each times a random scale."""


def factor(matrix: Reals) -> Factors:
    """Decompose a matrix of integers that is no taller than wide, and check that it comes back."""
    u, d, directions = _decompose(matrix)
    chance = np.frombuffer(os.urandom(4 * len(d)), np.uint32) / 2.0**32
    # Each row's largest entry lands between 2^30 and 2^31, so no scale costs precision.
    scales = (UNIT + chance * (UNIT - 1)) / np.abs(directions).max(axis=1)
    v = np.rint(directions * scales[:, None])
    # Rounding changed each row's length by parts in 10^9. Left out of D, that would eat the margin.
    d *= np.linalg.norm(v, axis=1) / scales
    factors = Factors(np.rint(u * UNIT).astype(np.int32), d, v.astype(np.int32))
    if not np.abs(product(factors) - matrix).max() <= MARGIN:
        raise Error(
            "svd's factors don't give this data back exactly, so nothing was stored. "
            "Install numpy again, or use another scheme."
        )
    return factors


def _decompose(matrix: Reals) -> tuple[Reals, Reals, Reals]:
    """U from the eigenvectors of A times its transpose, then D and V from U and A.

    numpy's own SVD and matrix product start threads, which made this several times slower on a
    busy machine. However ill-conditioned A is, U is orthogonal, so the factors still multiply to A.
    """
    try:
        u = np.linalg.eigh(np.einsum("ij,kj->ik", matrix, matrix)).eigenvectors[:, ::-1]
    except np.linalg.LinAlgError as error:
        raise Error(f"svd can't decompose this data ({error}). Use another scheme.") from error
    rows = np.einsum("ik,ij->kj", u, matrix)
    d = np.linalg.norm(rows, axis=1)
    # Where a singular value is zero, any direction will do.
    return u, d, np.divide(rows, d[:, None], out=np.eye(*rows.shape), where=d[:, None] > 1e-9)


def product(factors: Factors) -> Reals:
    """U D V before rounding, with the rows of V brought back to length one."""
    v = factors.v.astype(np.float64)
    weights = factors.u * (factors.d / np.linalg.norm(v, axis=1) / UNIT)
    matrix: Reals = np.einsum("ik,kj->ij", weights, v)
    return matrix


def to_matrix(block: NDArray[np.uint8]) -> Reals:
    """Bytes as `ROWS` rows of signed little-endian entries."""
    wide = np.zeros((len(block) // ENTRY, 4), np.uint8)
    wide[:, 1:] = block.reshape(-1, ENTRY)
    return np.asarray(wide.view("<i4") >> 8, np.float64).reshape(ROWS, -1)


def to_block(matrix: Reals) -> NDArray[np.uint8]:
    """The bytes of the nearest matrix of integers."""
    wide = np.rint(matrix).astype("<i4", order="C").view(np.uint8).reshape(-1, 4)
    return wide[:, :ENTRY].reshape(-1)
