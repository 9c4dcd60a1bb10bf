"""Algorithms 1 and 2 of the keyless storage paper, on binary (n + k, t + k, s) codes.

Algorithm 1 codes k segments with t pads. Algorithm 2, `cipher`, codes t + k segments of
ciphertext. Both drop the first k positions of the code, and store the other n.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from keylessfs.errors import UsageError
from keylessfs.schemes import pads
from keylessfs.schemes.base import Bytes, DecodeError, Traits
from keylessfs.schemes.binary import code as binary_code
from keylessfs.schemes.linear import gf256
from keylessfs.schemes.linear.coding import LinearCode
from keylessfs.schemes.linear.dispersal import Dispersal
from keylessfs.schemes.linear.xor_schedule import parts
from keylessfs.schemes.parameters import Request


class Binary(Dispersal):
    name = "binary"

    def __init__(self, request: Request) -> None:
        request.allow("code", "segments", "cipher")
        name, self._segments = _fit(request)
        code = self.binary_code = binary_code.named(name)
        cipher = request.flag("cipher", False)
        self.shares = request.shares
        self.threshold = request.fixed_threshold(code.length - code.distance + 1)
        self.options = {
            "code": name,
            "segments": str(self._segments),
            "cipher": str(cipher).lower(),
        }
        self._parts = code.dimension if cipher else self._segments
        privacy = code.privacy(1 if cipher else self._segments)
        self.traits = Traits(
            overhead=self.shares / self._parts,
            privacy=privacy,
            secrecy=_secrecy(privacy, cipher),
            weak=privacy == 0,
            cipher=cipher,
            object_key=cipher,
            compression="never" if privacy and not cipher else "optional",
        )
        self._code = LinearCode(np.ascontiguousarray(code.generator.T[self._segments :]))

    def repair_sources(self, wanted: Sequence[int], available: Sequence[int]) -> list[int]:
        """Algorithm 1c: the shortest repair list of each share, given those chosen before."""
        skipped = self._segments
        positions = [share + skipped for share in available]
        chosen: set[int] = set()
        for share in wanted:
            if share in available:
                chosen.add(share + skipped)
            else:
                free = sum(1 << position for position in chosen)
                chosen.update(self.binary_code.repair_list(share + skipped, positions, free))
        sources = [position - skipped for position in positions if position in chosen]
        # Lists can overlap so that some of their members follow from the others.
        _, independent = gf256.reduce(self._code.generator[sources].T)
        return [sources[i] for i in independent]

    def split_secret(self, secret: bytes) -> list[bytes]:
        """Algorithm 1, so that a share's part of the key is corrected like the rest of it.

        The secret is always one segment: cut into k, it would leak to k - 1 fewer backends.
        """
        padded = self.binary_code.dimension - 1
        size = -(-len(secret) // 8) * 8
        out = np.empty((self.shares, 1, size), np.uint8)
        with pads.fresh(padded * size) as noise:
            inputs = parts(secret.ljust(size, b"\0"), 1, size) + parts(noise, padded, size)
            self._code.encode(inputs, out, size)
        return [share.tobytes() for share in out]

    def combine_secret(self, shares: Mapping[int, bytes]) -> bytes:
        rows = {i: np.frombuffer(share, np.uint8)[None] for i, share in shares.items()}
        secret = bytearray(len(next(iter(shares.values()))))
        self._code.decode(rows, parts(secret, 1, len(secret)), len(secret))
        return bytes(secret)

    def correct(self, shares: Mapping[int, Bytes]) -> Mapping[int, Bytes]:
        """Algorithm 1b: right whenever 2d + e <= s - k - 1, with no hash."""
        if any(len(share) % 8 for share in shares.values()):
            raise DecodeError("these are not shares of the binary scheme: their length is wrong")
        skipped = self._segments
        received = {index + skipped: share for index, share in shares.items()}
        corrected = self.binary_code.correct(received, range(skipped, skipped + self.threshold))
        return {index: row.data for index, row in enumerate(corrected)}


def _fit(request: Request) -> tuple[str, int]:
    """The code and k. What the options leave open follows from the number of backends."""
    names = list(binary_code.GENERATORS)
    if "code" in request.options:
        names = [request.choice("code", "", names)]
    settings = []
    for name in names:
        code = binary_code.named(name)
        most = min(code.distance, code.dual_distance) - 1
        settings += [(code.length - k, name, k) for k in range(1, most + 1)]
    segments = request.integer("segments", 1, 1, max(k for _, _, k in settings))
    shares, name, k = min(
        (setting for setting in settings if setting[2] == segments),
        key=lambda setting: abs(setting[0] - request.shares),
    )
    if shares != request.shares:
        others = [f", or code={c} with segments={k}" for n, c, k in settings if n == request.shares]
        raise UsageError(
            f"binary with segments={k} does not fit {request.shares} backends: "
            f"the nearest is {shares} backends with code={name}{''.join(others)}"
        )
    return name, k


def _secrecy(privacy: int, cipher: bool) -> str:
    if cipher:
        return (
            f"Any {privacy} of the backends learn nothing of the keys, "
            "and see the data only under AES-256-GCM."
        )
    if privacy == 0:
        return "One backend alone may hold a plain XOR of the data's segments."
    return (
        f"Any {privacy} of the backends learn nothing, whatever their computing power; "
        f"some sets of {privacy + 1} do."
    )
