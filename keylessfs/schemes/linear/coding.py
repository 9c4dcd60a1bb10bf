"""What the linear schemes share: cutting a payload, and coding by a generator matrix."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from keylessfs.schemes.base import DecodeError, Geometry, Rows
from keylessfs.schemes.linear import gf256
from keylessfs.schemes.linear.gf256 import Matrix
from keylessfs.schemes.linear.xor_schedule import ALIGNMENT, Schedule, Strip, strip, strips

CHUNK = 16384


def cut(size: int, parts: int, *, chunk_tag: int = 0, stripe_tag: int = 0) -> Geometry:
    """The fewest stripes of `parts` chunks that hold `size` bytes, filled evenly.

    Each chunk, or each stripe, leaves room for a cipher's tag.
    """
    if size <= 0:
        raise ValueError(f"a payload of {size} bytes can't be cut into stripes")
    tags = parts * chunk_tag + stripe_tag
    stripes = -(-size // (parts * CHUNK - tags))
    needed = -(-size // stripes) + tags
    chunk = -(-needed // (parts * ALIGNMENT)) * ALIGNMENT
    return Geometry(stripes, parts * chunk - tags, chunk)


def count_rows(shares: Mapping[int, Rows], total: int, needed: int) -> int:
    """How many stripes the shares hold, once they prove enough and alike."""
    if len(shares) < needed:
        raise DecodeError(f"{len(shares)} shares are left, and {needed} are needed")
    if min(shares) < 0 or max(shares) >= total:
        raise DecodeError(f"shares are numbered 0 to {total - 1}, not {sorted(shares)}")
    counts = set(map(len, shares.values()))
    if len(counts) != 1:
        raise DecodeError("the shares differ in length, so they are not those of one payload")
    return counts.pop()


class LinearCode:
    """Share i is row i of a generator matrix times the inputs of a stripe."""

    def __init__(self, generator: Matrix, *, reused: bool = True) -> None:
        self.generator = generator
        shares, inputs = generator.shape
        self._inputs = range(shares, shares + inputs)
        # Inputs are numbered after the shares, so that one routine decodes and repairs.
        self._rows = np.concatenate([generator, np.eye(inputs, dtype=np.uint8)])
        self._reused = reused
        self._schedule = functools.lru_cache(maxsize=128)(self._compile)

    @functools.cached_property
    def encoder(self) -> Schedule:
        """From the inputs to every share."""
        return Schedule(self.generator, reused=self._reused)

    def encode(self, inputs: Sequence[Strip], out: Rows, chunk: int) -> None:
        self.encoder.run(inputs, strips(out), out.shape[1], chunk)

    def decode(self, shares: Mapping[int, Rows], inputs: Sequence[Strip], chunk: int) -> None:
        """Recover the first `len(inputs)` inputs."""
        self._derive(shares, self._inputs[: len(inputs)], inputs, chunk)

    def repair(
        self, shares: Mapping[int, Rows], wanted: Sequence[int], out: Rows, chunk: int
    ) -> None:
        self._derive(shares, wanted, strips(out), chunk)

    def information(self, shares: Sequence[int], inputs: Sequence[int]) -> int:
        """How many symbols' worth these shares say about these inputs, if all are uniform."""
        seen = self._rows[list(shares)]
        both = np.concatenate([seen, self._rows[[self._inputs[i] for i in inputs]]])
        return gf256.rank(seen) + len(inputs) - gf256.rank(both)

    def _derive(
        self, shares: Mapping[int, Rows], wanted: Sequence[int], out: Sequence[Strip], chunk: int
    ) -> None:
        rows = count_rows(shares, len(self.generator), 1)
        if wanted:
            known = tuple(sorted(shares))
            schedule = self._schedule(known, tuple(wanted))
            schedule.run([strip(shares[index]) for index in known], out, rows, chunk)

    def _compile(self, known: tuple[int, ...], wanted: tuple[int, ...]) -> Schedule:
        matrix = gf256.express(self._rows[list(wanted)], self._rows[list(known)])
        if matrix is None:
            raise DecodeError(f"the {len(known)} shares that are left are too few")
        return Schedule(matrix, reused=self._reused)
