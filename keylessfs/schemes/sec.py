"""Secure erasure coding: Reed-Solomon whose Cauchy matrix is secret, and new for each object."""

import functools
import math

import numpy as np
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from keylessfs.schemes.base import KEY_SIZE, Traits
from keylessfs.schemes.linear import gf256
from keylessfs.schemes.linear.coding import LinearCode
from keylessfs.schemes.linear.dispersal import Dispersal
from keylessfs.schemes.parameters import Request


def fragment_search_bits(candidates: int, threshold: int, shares: int) -> float:
    """log2 of the trials to find matching shares among unlinked ones: the paper's equation 4."""
    return math.log2(math.comb(candidates, threshold)) - math.log2(math.comb(shares, threshold))


def matrix_search_bits(threshold: int, field_bits: int = 8) -> float:
    """log2 of the trials to guess the matrix: equation 8. Only an upper bound.

    Adding one constant to every x and y gives the same matrix, which the paper overlooks.
    """
    return math.log2(math.perm(2**field_bits, 2 * threshold))


class Sec(Dispersal):
    name = "sec"

    def __init__(self, request: Request) -> None:
        request.allow("cipher", key=True)
        self.shares = request.shares
        self.threshold = self._parts = request.free_threshold()
        cipher = request.flag("cipher", True)
        self.options = {"cipher": str(cipher).lower()}
        self.traits = Traits(
            overhead=self.shares / self.threshold,
            privacy=self.threshold - 1 if cipher else 0,
            secrecy=_secrecy(self.threshold, cipher),
            weak=not cipher or self.threshold == 1,
            cipher=cipher,
            object_key=True,
            random_padding=not cipher,
        )
        self._master_key = request.key or b""
        self._codes = functools.lru_cache(maxsize=64)(self._derive_code)

    def code(self, key: bytes) -> LinearCode:
        return self._codes(key)

    def _cipher(self, key: bytes) -> AESGCM:
        return AESGCM(self._stream("cipher", key).digest(KEY_SIZE))

    def _stream(self, purpose: str, key: bytes) -> blake3:
        if len(key) != KEY_SIZE:
            raise ValueError(f"an object's key is {KEY_SIZE} bytes, not {len(key)}")
        return blake3(key + self._master_key, derive_key_context=f"keylessfs sec {purpose}")

    def _derive_code(self, key: bytes) -> LinearCode:
        stream, needed = self._stream("matrix", key), self.threshold + self.shares
        length = needed
        while len(distinct := dict.fromkeys(stream.digest(length))) < needed:
            length *= 2
        points = np.array(list(distinct)[:needed], np.uint8)
        matrix = gf256.cauchy(points[self.threshold :], points[: self.threshold])
        return LinearCode(matrix, reused=False)


def _secrecy(threshold: int, cipher: bool) -> str:
    if threshold == 1:
        return "Any one backend can read everything, unless a cipher's key is kept in a key file."
    if cipher:
        return (
            f"Fewer than {threshold} backends learn nothing of the keys, and see the data only "
            "under AES-256-GCM and a secret matrix."
        )
    return (
        f"One backend sees zeros and repeats; {threshold} known data vectors give an object's "
        f"matrix away, as do fewer than 2^{math.ceil(matrix_search_bits(threshold))} guesses."
    )
