"""McEliece's keys for a binary Goppa code, grown from 32 bytes.

The same bytes must give the same key for ever, so every choice is read from SHAKE256.
"""

import hashlib
import itertools
import struct
from dataclasses import dataclass

import numpy as np

from keylessfs.errors import UsageError
from keylessfs.schemes.safe.bit_planes import Bits, PlaneMap, eliminate, pack
from keylessfs.schemes.safe.goppa_field import MODULI, Elements, Field

LENGTHS = tuple(1 << bits for bits in MODULI)

_MAGIC = b"keylessfs safe public key 1\n"
_SIZES = struct.Struct("<HH")
_CHECKSUM = 16


@dataclass(frozen=True, slots=True)
class CodeSize:
    length: int
    """n, a power of two: every element of the field is a position."""
    errors: int
    """t, the degree of the Goppa polynomial."""

    @property
    def field_bits(self) -> int:
        return self.length.bit_length() - 1

    @property
    def dimension(self) -> int:
        return self.length - self.field_bits * self.errors

    @property
    def block(self) -> int:
        """Bytes of payload in a codeword. At least one bit is left over, to seed the noise."""
        return (self.dimension - 1) // 8


def most_errors(length: int) -> int:
    """The greatest t that leaves room for a block of one byte."""
    return (length - 9) // (length.bit_length() - 1)


@dataclass(frozen=True, slots=True, eq=False)
class PublicKey:
    size: CodeSize
    generator: Bits
    """A message times this is its codeword."""

    def to_bytes(self) -> bytes:
        sizes = _SIZES.pack(self.size.length, self.size.errors)
        body = _MAGIC + sizes + pack(self.generator).tobytes()
        return body + hashlib.shake_256(body).digest(_CHECKSUM)

    @classmethod
    def from_bytes(cls, stored: bytes) -> "PublicKey":
        # One wrong bit would go unnoticed by the writer, and spoil everything it stored.
        body, start = stored[:-_CHECKSUM], len(_MAGIC) + _SIZES.size
        sound = stored[-_CHECKSUM:] == hashlib.shake_256(body).digest(_CHECKSUM)
        if sound and body.startswith(_MAGIC) and len(body) > start:
            size = CodeSize(*_SIZES.unpack_from(body, len(_MAGIC)))
            bits = np.unpackbits(np.frombuffer(body[start:], np.uint8), bitorder="little")
            if size.length in LENGTHS and len(bits) == size.dimension * size.length:
                return cls(size, bits.reshape(-1, size.length))
        raise UsageError(
            "this is not a public key of safe, or it is damaged: "
            "get a new copy from the holder of the private key"
        )


class PrivateKey:
    """The polynomial, the order of the positions, and the scrambler."""

    def __init__(self, seed: bytes, size: CodeSize) -> None:
        self._secrets: list[Bits | Elements] = []
        self.size = size
        self.field = Field(size.field_bits)
        ranks = np.frombuffer(self._draw(seed, b"support", 0, 8 * size.length), "<u8")
        self.support: Elements = np.argsort(ranks, kind="stable").astype(np.int64)
        """The field element of each position. Its order is McEliece's permutation."""
        self.polynomial, self.parity, pivots = self._choose_code(seed)
        self.information = np.delete(np.arange(size.length), pivots)
        """The positions that hold the scrambled message as it is."""
        scrambler, self.unscrambler = self._choose_scrambler(seed)
        systematic = np.zeros((size.dimension, size.length), np.uint8)
        systematic[:, self.information] = np.eye(size.dimension, dtype=np.uint8)
        systematic[:, pivots] = self.parity[:, self.information].T
        product = PlaneMap(scrambler)(pack(systematic))
        generator = np.unpackbits(product.view(np.uint8), axis=1, bitorder="little")
        self.public = PublicKey(size, generator)
        for used in (scrambler, systematic, product):
            used.fill(0)
        self._secrets += [self.support, self.polynomial, self.parity, self.unscrambler, generator]

    def __del__(self) -> None:
        for secret in self._secrets:
            secret.fill(0)

    def _draw(self, seed: bytes, purpose: bytes, attempt: int, count: int) -> bytes:
        xof = hashlib.shake_256(b"keylessfs safe " + purpose)
        xof.update(struct.pack("<HHI", self.size.length, self.size.errors, attempt))
        xof.update(seed)
        return xof.digest(count)

    def _choose_code(self, seed: bytes) -> tuple[Elements, Bits, list[int]]:
        """The first irreducible polynomial whose parity checks are independent, and those."""
        field, length, errors = self.field, self.size.length, self.size.errors
        attempts = itertools.count()
        while True:
            drawn = self._draw(seed, b"polynomial", next(attempts), 2 * errors)
            polynomial = np.append(np.frombuffer(drawn, "<u2").astype(np.int64) % length, 1)
            if not field.is_irreducible(polynomial):
                continue
            weights = field.invert(field.evaluate(polynomial, self.support))
            checks = field.multiply(field.powers(self.support, errors), weights)
            parity, pivots = eliminate(field.to_bits(checks).reshape(-1, length), range(length))
            if len(pivots) == len(parity):
                return polynomial, parity, pivots

    def _choose_scrambler(self, seed: bytes) -> tuple[Bits, Bits]:
        """The first invertible matrix, and its inverse."""
        side = self.size.dimension
        attempts = itertools.count()
        while True:
            drawn = self._draw(seed, b"scrambler", next(attempts), -(-side * side // 8))
            bits = np.unpackbits(np.frombuffer(drawn, np.uint8), bitorder="little")
            scrambler = bits[: side * side].reshape(side, side)
            beside = np.concatenate([scrambler, np.eye(side, dtype=np.uint8)], axis=1)
            reduced, pivots = eliminate(beside, range(side))
            if len(pivots) == side:
                return scrambler, reduced[:, side:]
