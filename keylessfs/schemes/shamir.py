"""Shamir's sharing of short secrets, byte by byte over GF(2^8). Share i is the value at i + 1."""

import functools
import os
from collections.abc import Iterable, Mapping

import numpy as np

from keylessfs.schemes.errors import DecodeError
from keylessfs.schemes.linear import gf256

_TIMES = [row.tobytes() for row in gf256.PRODUCT]
_INVERSE = gf256.INVERSE.tobytes()
_POINTS = 255


def split(secret: bytes, shares: int, threshold: int) -> list[bytes]:
    """Any `threshold` of the shares give the secret back, and fewer say nothing about it."""
    if not 1 <= threshold <= shares <= _POINTS:
        raise ValueError(f"can't share a secret {threshold} of {shares}")
    size = len(secret)
    pads = os.urandom(size * (threshold - 1))
    coefficients = [secret, *(pads[i * size : (i + 1) * size] for i in range(threshold - 1))]
    return [_mix(coefficients, _powers(i + 1, threshold), size) for i in range(shares)]


def combine(shares: Mapping[int, bytes]) -> bytes:
    """The secret, from all the given shares. Too few or wrong ones give a wrong secret."""
    return _interpolate(shares, 0)


def extend(shares: Mapping[int, bytes], index: int) -> bytes:
    """Share `index`, from at least a threshold of shares."""
    if not 0 <= index < _POINTS:
        raise ValueError(f"there is no share {index}")
    return _interpolate(shares, index + 1)


def recover(shares: Mapping[int, bytes], threshold: int) -> bytes:
    """The secret, even if half of the shares beyond the threshold are wrong."""
    some = dict(list(shares.items())[:threshold])
    if all(extend(some, index) == share for index, share in shares.items() if index not in some):
        return combine(some)
    columns = zip(*shares.values(), strict=True)
    return b"".join(_recover_byte(list(shares), bytes(column), threshold) for column in columns)


def _recover_byte(indices: list[int], column: bytes, threshold: int) -> bytes:
    """Berlekamp and Welch: solve for a polynomial that is zero wherever a value is wrong."""
    wrong = (len(indices) - threshold) // 2
    powers = gf256.vandermonde(np.array(indices, np.uint8) + 1, threshold + wrong)
    scaled = gf256.PRODUCT[powers[: wrong + 1], np.frombuffer(column, np.uint8)]
    solution = gf256.express(scaled[wrong:], np.concatenate([powers, scaled[:wrong]]))
    if solution is None:
        raise DecodeError("the shares disagree, and too many are wrong to tell which")
    locator = gf256.multiply(solution[:, len(powers) :], powers[:wrong])[0] ^ powers[wrong]
    return combine({indices[at]: column[at : at + 1] for at in np.flatnonzero(locator)})


def _interpolate(shares: Mapping[int, bytes], point: int) -> bytes:
    sizes = {len(share) for share in shares.values()}
    if len(sizes) != 1 or not all(0 <= index < _POINTS for index in shares):
        raise DecodeError("these are not the shares of one secret")
    return _mix(shares.values(), _lagrange(tuple(shares), point), sizes.pop())


def _mix(terms: Iterable[bytes], weights: bytes, size: int) -> bytes:
    total = 0
    for term, weight in zip(terms, weights, strict=True):
        total ^= int.from_bytes(term.translate(_TIMES[weight]))
    return total.to_bytes(size)


@functools.lru_cache(maxsize=1024)
def _powers(point: int, count: int) -> bytes:
    powers = [1]
    while len(powers) < count:
        powers.append(_TIMES[point][powers[-1]])
    return bytes(powers)


@functools.lru_cache(maxsize=1024)
def _lagrange(indices: tuple[int, ...], point: int) -> bytes:
    points = [index + 1 for index in indices]
    weights = []
    for x in points:
        weight = 1
        for other in points:
            if other != x:
                weight = _TIMES[weight][_TIMES[point ^ other][_INVERSE[x ^ other]]]
        weights.append(weight)
    return bytes(weights)
