"""Each scheme beside AES-GCM, os.urandom and the papers' baselines: `python -m benchmarks.schemes`.

Rates are MB/s of payload on one core. Decoding uses the last shares, which is the worst case
for a systematic code.
"""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

import keylessfs
from benchmarks import baselines
from benchmarks.tables import markdown
from benchmarks.timing import Work, fastest
from keylessfs import schemes
from keylessfs.errors import Error
from keylessfs.schemes.base import Bytes
from keylessfs.schemes.linear.dispersal import Dispersal

SIZE = 3 << 20
SMALL = SIZE // 8

Yardstick = Literal["randomness", "AES-GCM"]


@dataclass(frozen=True)
class Case:
    name: str
    overhead: float
    payload: bytes
    encode: Work
    decode: Callable[[], Bytes]
    yardstick: Yardstick | None = None
    pads: float = 0
    """Random bytes needed for each byte of payload."""


def _scheme(setting: str, yardstick: Yardstick | None, size: int = SIZE) -> Case:
    name, shares, *pairs = setting.split()
    options = dict(pair.split("=") for pair in pairs)
    scheme = schemes.create(name, int(shares), options=options)
    if scheme.traits.master_key:
        scheme = schemes.create(name, int(shares), options=options, key=os.urandom(32))
    geometry = scheme.geometry(size)
    payload, key = os.urandom(geometry.stripes * geometry.stripe), os.urandom(32)
    out = np.empty((scheme.shares, geometry.stripes, geometry.chunk + 16), np.uint8)
    kept = {i: out[i] for i in range(scheme.shares - scheme.threshold, scheme.shares)}
    inputs = scheme.code(key).generator.shape[1] if isinstance(scheme, Dispersal) else 0
    return Case(
        " ".join([f"{name}, {scheme.threshold} of {shares}", *pairs]),
        scheme.traits.overhead,
        payload,
        lambda: scheme.encode_stripes(payload, geometry, key, out),
        lambda: scheme.decode_stripes(kept, geometry, key, 0),
        yardstick,
        inputs * geometry.chunk / geometry.stripe - 1 if yardstick == "randomness" else 0,
    )


def _lied_to(shares: int, liars: int, lost: int) -> Case:
    scheme, payload = keylessfs.scheme("binary", shares), os.urandom(SMALL)
    stored = scheme.encode(payload)
    wrong = [os.urandom(len(stored[0])) for _ in range(liars)]
    received = [*wrong, *stored[liars : shares - lost], *[None] * lost]
    return Case(
        f"binary code={scheme.options['code']} alone, correcting {liars} wrong and {lost} lost",
        sum(map(len, stored)) / len(payload),
        payload,
        lambda: scheme.encode(payload),
        lambda: scheme.decode(received),
    )


def _baseline(name: str, overhead: float, encode: Callable[[bytes], baselines.Decode]) -> Case:
    payload = os.urandom(SIZE)
    return Case(f"baseline: {name}", overhead, payload, lambda: encode(payload), encode(payload))


def _cases() -> Iterator[Case]:
    yield _scheme("compact 5", None)
    for setting in ("perfect 5", "perfect 5 privacy=1", "binary 7", "binary 14", "binary 23"):
        yield _scheme(setting, "randomness", SIZE // 3)
    for shares in (7, 14, 23):
        yield _scheme(f"binary {shares} cipher=true", "AES-GCM")
    for setting in ("sec 5", "sec 5 cipher=false", "vandermonde 5"):
        yield _scheme(setting, "AES-GCM")
    yield _lied_to(7, liars=1, lost=0)
    yield _lied_to(14, liars=2, lost=1)
    yield _lied_to(23, liars=3, lost=0)
    yield _scheme("safe 16", None, SMALL)
    yield _scheme("safe 16 noise=37", None, SMALL)
    yield _scheme("svd 5", None, SMALL)
    coded = baselines.SHARES / baselines.THRESHOLD
    yield _baseline("AES, SHA-256, erasure coding", coded, baselines.keyed)
    yield _baseline("SecureIDA", coded, baselines.secure_ida)
    yield _baseline("replication", baselines.SHARES, baselines.replication)


def run(seconds: float = 2.5) -> list[dict[str, Any]]:
    """One row for each case. The references are timed anew beside each, and shown with it."""
    cipher, plain, sealed = AESGCM(os.urandom(32)), os.urandom(SIZE), bytearray(SIZE + 16)
    references: list[Work] = [
        lambda: cipher.encrypt_into(bytes(12), plain, None, sealed),
        lambda: os.urandom(SMALL),
    ]
    cases, rows = list(_cases()), []
    for case in cases:
        case.encode()
        if case.decode() != case.payload:
            raise Error(f"{case.name} does not give its payload back")
    groups = [[case.encode, case.decode, *references] for case in cases]
    for case, times in zip(cases, fastest(groups, seconds), strict=True):
        sizes = [len(case.payload), len(case.payload), SIZE, SMALL]
        encode, decode, gcm, urandom = (s / t / 1e6 for s, t in zip(sizes, times, strict=True))
        reached = {
            "randomness": encode * case.pads / urandom,
            "AES-GCM": min(encode, decode) / gcm,
            None: None,
        }
        rows.append(
            {
                "scheme": case.name,
                "overhead": float(case.overhead),
                "encode MB/s": encode,
                "decode MB/s": decode,
                "AES-GCM MB/s": gcm,
                "os.urandom MB/s": urandom,
                "measured against": case.yardstick,
                "ratio": reached[case.yardstick],
            }
        )
    return rows


if __name__ == "__main__":
    print(markdown(run()))
