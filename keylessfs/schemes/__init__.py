"""Bytes to shares and back. A scheme is one file, and one line in the registry below."""

import difflib
import importlib
from collections.abc import Mapping
from types import MappingProxyType

from keylessfs.errors import UsageError
from keylessfs.schemes.base import KEY_SIZE, MAX_SHARES, Scheme
from keylessfs.schemes.parameters import Request

# Each is a module here and a class in it, which takes a Request.
_REGISTRY = {
    "compact": "compact:Compact",
    "perfect": "perfect:Perfect",
    "binary": "binary.scheme:Binary",
    "sec": "sec:Sec",
    "vandermonde": "vandermonde:Vandermonde",
    "safe": "safe.scheme:Safe",
    "svd": "svd.scheme:Svd",
}

NAMES = tuple(_REGISTRY)
DEFAULT = "compact"


def create(
    name: str,
    shares: int,
    threshold: int | None = None,
    options: Mapping[str, str] = MappingProxyType({}),
    key: bytes | None = None,
    public_key: bytes | None = None,
) -> Scheme:
    """The scheme with these parameters, or a UsageError that names the nearest that would work.

    `key` is the long-lived master key. Without it, the scheme's traits can still be read.
    """
    if name not in _REGISTRY:
        guess = "".join(f" Did you mean {n}?" for n in difflib.get_close_matches(name, NAMES, 1))
        raise UsageError(f"there is no scheme {name!r}, only {', '.join(NAMES)}.{guess}")
    if not 1 <= shares <= MAX_SHARES:
        raise UsageError(
            f"a scheme needs 1 to {MAX_SHARES} backends, not {shares}: "
            f"the nearest is {min(max(shares, 1), MAX_SHARES)}"
        )
    if key is not None and len(key) != KEY_SIZE:
        raise UsageError(f"a key is {KEY_SIZE} random bytes, and this one has {len(key)}")
    module, _, constructor = _REGISTRY[name].partition(":")
    build = getattr(importlib.import_module(f"{__name__}.{module}"), constructor)
    scheme: Scheme = build(Request(name, shares, threshold, options, key, public_key))
    return scheme
