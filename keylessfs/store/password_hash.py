"""Make each guess costly, for a key file that a person may have typed."""

import re
from functools import lru_cache

from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from keylessfs.schemes.base import KEY_SIZE

FEATURE = "password-hash"

_EIGHT_BIT_TEXT = re.compile(rb"[\t\n\r\x20-\x7e\xa0-\xff]+")
_FEWEST_VALUES = 20  # random keys have about 30 different bytes, and UTF-16 in one script up to 18


def looks_random(key: bytes) -> bool:
    """False for text, and for about one random key in 6,000, which hashing does no harm."""
    is_utf8 = key.decode(errors="ignore").encode() == key
    return not (is_utf8 or _EIGHT_BIT_TEXT.fullmatch(key) or len(set(key)) < _FEWEST_VALUES)


@lru_cache(8)
def master_key(key: bytes, salt: bytes) -> bytes:
    """What a scheme gets for a key file. Without a salt, that is the key itself."""
    # The cost, 128 MiB, is not stored, so that a forged layout can neither raise nor lower it.
    return Scrypt(salt, KEY_SIZE, n=1 << 17, r=8, p=1).derive(key) if salt else key
