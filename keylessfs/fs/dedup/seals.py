"""A seal tells which bytes an extent holds, so that they need not be fetched to be compared.

It is a GMAC of that extent's bytes alone. So it stays true wherever gc moves them, and it goes
with the first of them that is overwritten. GMAC is over twice as fast as BLAKE3, but whoever has
its key can make collisions. Each writer therefore salts the key, which keeps it even from
someone who once knew the volume secret.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from keylessfs.store.secret import derive

_SALT_SIZE = 8
_NONCE = bytes(12)  # one will do: tags are shown only to those who can derive the key anyway


class Seals:
    def __init__(self, secret: bytes, random: Callable[[int], bytes]) -> None:
        self._random = random
        self._salt = b""

        @lru_cache(256)
        def ciphers(salt: bytes) -> tuple[AESGCM, Cipher[modes.GCM]]:
            key = derive("seal", secret + salt)
            return AESGCM(key), Cipher(algorithms.AES(key), modes.GCM(_NONCE))

        self._ciphers = ciphers

    def _seal(self, salt: bytes, data: Iterable[memoryview]) -> bytes:
        (at_once, in_parts), parts = self._ciphers(salt), list(data)
        if len(parts) == 1:  # to set up the other way takes longer than a small file does
            return salt + at_once.encrypt(_NONCE, b"", parts[0])
        context = in_parts.encryptor()
        for part in parts:
            context.authenticate_additional_data(part)
        context.finalize()
        return salt + context.tag

    def make(self, data: Iterable[memoryview]) -> bytes:
        self._salt = self._salt or self._random(_SALT_SIZE)
        return self._seal(self._salt, data)

    def matches(self, seal: bytes, data: Iterable[memoryview]) -> bool:
        return self._seal(seal[:_SALT_SIZE], data) == seal
