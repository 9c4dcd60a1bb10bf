"""SAFE: one secret Goppa code both encrypts a block and protects it.

From "Design of a Secure and Fault Tolerant Environment for Distributed Storage". Each block
becomes a codeword, the codewords are transposed, and bit column j goes to share j mod n.
"""

import functools
import os
import threading
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from keylessfs.errors import UsageError
from keylessfs.schemes.base import Bytes, Geometry, Rows, Scheme, Traits
from keylessfs.schemes.linear.coding import CHUNK, count_rows
from keylessfs.schemes.parameters import Request
from keylessfs.schemes.safe.bit_planes import PlaneMap, Words, transpose
from keylessfs.schemes.safe.goppa_decoder import Decoder
from keylessfs.schemes.safe.goppa_key import PrivateKey, PublicKey
from keylessfs.schemes.safe.noise import noise_for
from keylessfs.schemes.safe.options import NEEDS_NOISE, read_setting

# Bytes of codewords coded at once: enough to repay a call of the kernel with a thousand planes.
_BATCH = 2 << 20


class Safe(Scheme):
    name = "safe"

    def __init__(self, request: Request) -> None:
        stored = request.public_key
        self._given = None if stored is None else PublicKey.from_bytes(stored)
        setting = read_setting(request, self._given.size if self._given else None)
        self._size, self._noise, self._columns = setting.size, setting.noise, setting.columns
        self._seed = request.key
        self._key: PrivateKey | None = None
        self._growing = threading.Lock()
        self.shares = setting.shares
        self.threshold = setting.threshold
        self.options = {
            "length": str(self._size.length),
            "errors": str(self._size.errors),
            "noise": str(self._noise),
        }
        self.traits = Traits(
            overhead=setting.overhead,
            privacy=0,
            secrecy=(
                "The code is too small for secrecy today, zero blocks show, and whoever has the "
                "public key can confirm a guess at a block."
                if self._noise
                else "Any one backend sees which blocks are equal or zero, and about "
                f"{8 * self._size.block} known blocks give the secret code away."
            ),
            weak=True,
            master_key=True,
        )

    def geometry(self, size: int) -> Geometry:
        if size <= 0:
            raise ValueError(f"a payload of {size} bytes can't be cut into stripes")
        # A word of each column holds 64 blocks.
        total = -(-size // (64 * self._size.block))
        stripes = -(-total // (CHUNK // (8 * self._columns)))
        words = -(-total // stripes)
        return Geometry(stripes, 64 * words * self._size.block, 8 * words * self._columns)

    def encode_stripes(self, payload: Bytes, geometry: Geometry, key: bytes, out: Rows) -> None:
        encode, block = self._encoder, self._size.block
        stripes = np.frombuffer(payload, np.uint8).reshape(geometry.stripes, geometry.stripe)
        for batch in self._batches(geometry.stripes, geometry):
            blocks = stripes[batch].reshape(-1, block)
            messages = np.zeros((len(blocks), 8 * -(-self._size.dimension // 64)), np.uint8)
            messages[:, :block] = blocks
            if self._noise:
                messages[:, block] = np.frombuffer(os.urandom(len(blocks)), np.uint8)
            planes = transpose(messages.view(np.uint64))[: self._size.dimension]
            self._deal(encode(planes), range(self.shares), geometry, out[:, batch])

    def decode_stripes(
        self, shares: Mapping[int, Rows], geometry: Geometry, key: bytes, first: int
    ) -> Bytes:
        decoder, block = self._decoder, self._size.block
        count = count_rows(shares, self.shares, self.threshold)
        payload = np.empty((count, geometry.stripe // block, block), np.uint8)
        for batch in self._batches(count, geometry):
            planes = decoder.message(self._gather(shares, batch, geometry))
            blocks = transpose(planes).view(np.uint8)[:, :block]
            payload[batch] = blocks.reshape(payload[batch].shape)
        return payload.reshape(-1).data

    def repair_stripes(
        self,
        shares: Mapping[int, Rows],
        wanted: Sequence[int],
        geometry: Geometry,
        key: bytes,
        first: int,
        out: Rows,
    ) -> None:
        for batch in self._batches(count_rows(shares, self.shares, self.threshold), geometry):
            self._deal(self._gather(shares, batch, geometry), wanted, geometry, out[:, batch])

    def public_key(self) -> bytes:
        if not self._noise:
            raise UsageError(NEEDS_NOISE)
        return self._public().to_bytes()

    def _batches(self, stripes: int, geometry: Geometry) -> Iterator[slice]:
        step = max(1, _BATCH // (self.shares * geometry.chunk))
        return (slice(start, min(start + step, stripes)) for start in range(0, stripes, step))

    def _deal(self, codewords: Words, wanted: Sequence[int], geometry: Geometry, out: Rows) -> None:
        """Add the noise to the planes of some stripes, and write the columns of these shares."""
        stripes = codewords.reshape(len(codewords), out.shape[1], -1).swapaxes(0, 1)
        if self._noise:
            for stripe in stripes:
                stripe ^= noise_for(stripe, self._noise)
        for share, rows in zip(wanted, out, strict=True):
            columns = np.ascontiguousarray(stripes[:, share :: self.shares])
            dealt = columns.reshape(len(rows), -1).view(np.uint8)
            rows[:, : dealt.shape[1]] = dealt
            rows[:, dealt.shape[1] : geometry.chunk] = 0

    def _gather(self, shares: Mapping[int, Rows], batch: slice, geometry: Geometry) -> Words:
        """The planes of some stripes' codewords, without noise, errors or gaps."""
        length, count = self._size.length, batch.stop - batch.start
        words = geometry.chunk // (8 * self._columns)
        received = np.zeros((self._columns * self.shares, count, words), np.uint64)
        for share, rows in shares.items():
            columns = rows[batch, : geometry.chunk].view(np.uint64)
            received[share :: self.shares] = columns.reshape(count, -1, words).swapaxes(0, 1)
        erased = tuple(j for j in range(length) if j % self.shares not in shares)
        return self._decoder.correct(received[:length].reshape(length, -1), erased)

    @functools.cached_property
    def _encoder(self) -> PlaneMap:
        return PlaneMap(self._public().generator.T)

    @functools.cached_property
    def _decoder(self) -> Decoder:
        return Decoder(self._private())

    def _public(self) -> PublicKey:
        return self._given if self._given and self._seed is None else self._private().public

    def _private(self) -> PrivateKey:
        if self._seed is None:
            raise UsageError(
                "the public key of safe can only write: reading and repair need the private key"
                if self._given
                else "safe needs its key to code anything: give the key of 32 bytes"
            )
        with self._growing:
            if self._key is None:
                key = PrivateKey(self._seed, self._size)
                if self._given and not np.array_equal(self._given.generator, key.public.generator):
                    raise UsageError("the public key is not this key's: leave one of them out")
                self._key = key
            return self._key
