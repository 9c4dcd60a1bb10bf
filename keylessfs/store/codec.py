"""A payload to tagged shares and back, under one layout. No I/O."""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from hmac import compare_digest

import numpy as np
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from keylessfs import schemes
from keylessfs.backends import Bytes
from keylessfs.errors import Error
from keylessfs.schemes.base import KEY_SIZE, Rows
from keylessfs.store.errors import Unreadable
from keylessfs.store.host import Pace
from keylessfs.store.password_hash import master_key
from keylessfs.store.records import FINGERPRINT_SIZE, Layout, ObjectId, ObjectRef, encode
from keylessfs.store.secret import Secret, derive, pack_id

TAG_SIZE = 16
_PAGE = 4096
_STEP = 256 << 10  # stays in the processor's cache from the cipher to the tags

Step = tuple[Callable[[], None], int]
"""Some work, and the bytes that it takes."""


class WrongKey(Error):
    """The config's key files do not fit a layout."""


@dataclass(frozen=True, repr=False)
class UserKeys:
    """The contents of the config's key files."""

    key: bytes | None = None
    public_key: bytes | None = None
    salt: bytes = b""
    """For a layout that is yet to be made. One that is stored has its own."""

    @property
    def master(self) -> bytes | None:
        return self.key and master_key(self.key, self.salt)


@dataclass(frozen=True, slots=True, repr=False)
class Checked:
    """Consecutive chunks of one share, and which of them carry the right tag."""

    rows: Rows
    good: Sequence[bool]


def fingerprint(key: bytes) -> bytes:
    return derive("key file", key)[:FINGERPRINT_SIZE]


def _blank(shares: int, stripes: int, row: int) -> Rows:
    """Room for shares that each start on a page, so that a disk can take them without a copy."""
    step = -(-stripes * row // _PAGE) * _PAGE
    room = np.empty(shares * step + _PAGE, np.uint8)
    return np.ndarray(
        (shares, stripes, row), np.uint8, room, -room.ctypes.data % _PAGE, (step, row, 1)
    )


class Codec:
    def __init__(
        self, secret: Secret, layout: Layout, user: UserKeys, shared_key: bytes = b""
    ) -> None:
        """`shared_key` is the scheme's master key where the backends, not a file, keep it."""
        self.secret = secret
        self.layout = layout
        self.shared_key = shared_key
        self.shares = len(layout.members)
        self.threshold = layout.threshold
        key, public_key = shared_key or None, None
        if layout.key_check:
            key = user.key and master_key(user.key, layout.key_salt)
            public_key = None if key else user.public_key
            if key is None and public_key is None:
                raise WrongKey("this volume needs its key file. Set `key_file` under [volume].")
            if key is not None and not layout.key_check.startswith(fingerprint(key)):
                raise WrongKey("`key_file` is not this volume's key. Name the file that init used.")
            if public_key is not None and not layout.key_check.endswith(fingerprint(public_key)):
                raise WrongKey(
                    "`public_key_file` is not this volume's, so nobody could read what it stores. "
                    "Name the file that init wrote."
                )
        self.scheme = schemes.create(
            layout.scheme, self.shares, layout.threshold, dict(layout.options), key, public_key
        )
        self.traits = self.scheme.traits
        self.key_size = KEY_SIZE if self.traits.object_key else 0
        self.geometry = lru_cache(128)(self.scheme.geometry)
        self.encoding, self.decoding = Pace(), Pace()
        self.checking, self.rebuilding = Pace(), Pace()
        self._coding = encode((layout.scheme, self.shares, layout.threshold, layout.options))

    def members(self, object_id: ObjectId) -> tuple[int, ...]:
        """The member that holds each share."""
        members = self.layout.members
        turn = object_id.nonce[0] % self.shares if self.traits.rotates else 0
        return members[turn:] + members[:turn]

    def names(self, object_id: ObjectId) -> list[str]:
        return self.secret.names(object_id, self.shares)

    def row_size(self, size: int) -> int:
        return self.geometry(size).chunk + TAG_SIZE

    def share_size(self, size: int) -> int:
        return self.geometry(size).stripes * self.row_size(size)

    def payload_size(self, size: int) -> int:
        geometry = self.geometry(size)
        return geometry.stripes * geometry.stripe

    def pad(self, buffer: memoryview, used: int, size: int) -> memoryview:
        """Fill a buffer up, in place, to whole stripes of this size class."""
        end = self.payload_size(size)
        buffer[used:end] = (os.urandom if self.traits.random_padding else bytes)(end - used)
        return buffer[:end]

    def _tags(self, ref: ObjectRef, index: int, rows: Rows, first: int) -> list[bytes]:
        """GMAC, under a key for this share alone. A share has one content, so no nonce repeats."""
        context = pack_id(ref.id) + bytes([index]) + ref.size.to_bytes(8) + self._coding
        seal = AESGCM(blake3(context, key=self.secret.tag_key).digest()).encrypt
        flat, width = rows.reshape(-1).data, rows.shape[1]
        return [
            seal(position.to_bytes(12), b"", flat[start : start + width - TAG_SIZE])
            for position, start in enumerate(range(0, len(flat), width), first)
        ]

    def _seal(self, ref: ObjectRef, index: int, rows: Rows, first: int = 0) -> memoryview:
        tags = b"".join(self._tags(ref, index, rows, first))
        rows[:, -TAG_SIZE:] = np.frombuffer(tags, np.uint8).reshape(-1, TAG_SIZE)
        return rows.reshape(-1).data

    def encode(self, ref: ObjectRef, payload: Bytes) -> list[memoryview]:
        shares, steps = self.plan_encoding(ref, payload)
        for step, _ in steps:
            step()
        return shares

    def plan_encoding(self, ref: ObjectRef, payload: Bytes) -> tuple[list[memoryview], list[Step]]:
        """The shares, which hold nothing of use until every step has run."""
        geometry, whole = self.geometry(ref.size), self.payload_size(ref.size)
        if len(payload) != whole:
            buffer = memoryview(bytearray(whole))
            buffer[: len(payload)] = payload
            payload = self.pad(buffer, len(payload), ref.size)
        out = _blank(self.shares, geometry.stripes, self.row_size(ref.size))

        def code(stripes: range) -> None:
            part = out[:, stripes.start : stripes.stop]
            self.scheme.encode_part(payload, geometry, ref.key, stripes, part)
            for index, rows in enumerate(part):
                self._seal(ref, index, rows, stripes.start)

        every = range(geometry.stripes)
        most = -(-_STEP // geometry.stripe) if self.scheme.encodes_in_parts else len(every)
        parts = [every[at : at + most] for at in every[::most]]
        steps: list[Step] = [(partial(code, x), len(x) * geometry.stripe) for x in parts]
        return [rows.reshape(-1).data for rows in out], steps

    def rows(self, size: int, data: Bytes, count: int) -> Rows:
        """Bytes as read, as `count` rows. What is lacking becomes zeros, which fail their tag."""
        width = self.row_size(size)
        if len(data) != count * width:
            data = bytes(data[: count * width]).ljust(count * width, b"\0")
        return np.frombuffer(data, np.uint8).reshape(count, width)

    def check(self, ref: ObjectRef, index: int, rows: Rows, first: int) -> Checked:
        stored = rows[:, -TAG_SIZE:].tobytes()
        good = [
            compare_digest(tag, stored[at * TAG_SIZE : (at + 1) * TAG_SIZE])
            for at, tag in enumerate(self._tags(ref, index, rows, first))
        ]
        return Checked(rows, good)

    def margin(self, shares: Mapping[int, Checked]) -> int:
        """How many good chunks the worst stripe has to spare. Negative if it is lost."""
        counts = map(sum, zip(*(share.good for share in shares.values()), strict=True))
        return min(counts, default=0) - self.threshold

    def _runs(self, shares: Mapping[int, Checked]) -> Iterator[tuple[int, int, dict[int, Rows]]]:
        """Ranges of stripes that have the same good shares."""
        indices = sorted(shares)
        patterns = list(zip(*(shares[index].good for index in indices), strict=True))
        ends = defaultdict(int)
        start = 0
        for at, pattern in enumerate(patterns):
            start = start if pattern == patterns[start] else at
            ends[start] = at + 1
        for start, end in ends.items():
            good = (i for i, ok in zip(indices, patterns[start], strict=True) if ok)
            yield start, end, {index: shares[index].rows[start:end] for index in good}

    def decode(self, ref: ObjectRef, shares: Mapping[int, Checked], first: int) -> Bytes:
        geometry = self.geometry(ref.size)
        parts = [
            self.scheme.decode_stripes(
                dict(list(rows.items())[: self.threshold]), geometry, ref.key, first + start
            )
            for start, _, rows in self._runs(shares)
        ]
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def spans(
        self, ref: ObjectRef, start: int, end: int, most: float
    ) -> list[tuple[int, int, int, int]]:
        """(stripe, share, from, to) of the chunks that alone hold a range, if `most` do."""
        part = self.geometry(ref.size).stripe // self.threshold
        first, last = start // part, (end - 1) // part
        if not self.traits.systematic or last - first >= most:
            return []
        return [
            (*divmod(at, self.threshold), max(start - at * part, 0), end - at * part)
            for at in range(first, last + 1)
        ]

    def salvage(self, ref: ObjectRef, shares: Mapping[int, Checked], start: int, end: int) -> bytes:
        """A range whose stripes are not all whole, if the chunks that it lies in can be had."""
        geometry, spans = self.geometry(ref.size), self.spans(ref, start, end, math.inf)
        part, parts = geometry.stripe // self.threshold, []
        for stripe, index, low, high in spans:
            at = stripe - start // geometry.stripe
            good = {
                i: Checked(x.rows[at : at + 1], [True]) for i, x in shares.items() if x.good[at]
            }
            if index in good:
                chunk = good[index].rows[0, :-TAG_SIZE].data
                parts.append(self.scheme.open_chunk(chunk, ref.key, stripe, index)[low:high])
            elif len(good) >= self.threshold:
                whole = self.decode(ref, good, stripe)
                parts.append(bytes(whole[index * part : (index + 1) * part][low:high]))
        if not spans or len(parts) < len(spans):
            raise Unreadable(
                f"fewer than {self.threshold} of the backends that answer hold a sound share of "
                f"this data ({ref})"
            )
        return b"".join(parts)

    def rebuild(
        self, ref: ObjectRef, shares: Mapping[int, Checked], wanted: Sequence[int]
    ) -> dict[int, memoryview]:
        """Whole shares from the good chunks of whole shares, decrypting nothing."""
        geometry, width = self.geometry(ref.size), self.row_size(ref.size)
        parts = []
        for start, end, rows in self._runs(shares):
            part = np.empty((len(wanted), end - start, width), np.uint8)
            lacking = [index for index in wanted if index not in rows]
            made = part if len(lacking) == len(wanted) else part[: len(lacking)].copy()
            if lacking:
                sources = {i: rows[i] for i in self.scheme.repair_sources(lacking, list(rows))}
                self.scheme.repair_stripes(sources, lacking, geometry, ref.key, start, made)
            if made is not part:
                for at, index in enumerate(wanted):
                    part[at] = rows[index] if index in rows else made[lacking.index(index)]
            parts.append(part)
        out = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        return {index: self._seal(ref, index, out[at]) for at, index in enumerate(wanted)}
