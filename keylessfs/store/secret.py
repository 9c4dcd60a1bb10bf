"""The volume secret: it names and authenticates objects, and opens no content."""

import struct
from base64 import b32decode, b32encode
from functools import lru_cache
from hmac import compare_digest

from blake3 import blake3

from keylessfs.store.records import Kind, ObjectId

SECRET_SIZE = 32
_LINK = 16
_ID = struct.Struct(">BQQ16s")
_NAME_SIZE = _LINK + _ID.size + 1


def derive(purpose: str, material: bytes) -> bytes:
    return blake3(material, derive_key_context=f"keylessfs 1 {purpose}").digest()


def pack_id(object_id: ObjectId) -> bytes:
    return _ID.pack(object_id.kind, object_id.epoch, object_id.number, object_id.nonce)


class Secret:
    def __init__(self, value: bytes) -> None:
        self.value = value
        self.volume_id = derive("volume id", value)[:16]
        self.anchor_key = derive("anchor", value)
        self.lease_key = derive("lease", value)
        self.tag_key = derive("tag", value)
        self._chain_key = derive("name", value)
        self._mask_key = derive("name mask", value)
        self.names = lru_cache(4096)(self._names)
        self.parse = lru_cache(4096)(self._parse)

    def _chain(self, packed: bytes, count: int) -> list[bytes]:
        links, link = [], b""
        for _ in range(count):
            link = blake3(link + self._chain_key + packed).digest()
            links.append(link[:_LINK])
        return links

    def _mask(self, link: bytes, text: bytes) -> bytes:
        pad = blake3(link, key=self._mask_key).digest(len(text))
        return (int.from_bytes(pad) ^ int.from_bytes(text)).to_bytes(len(text))

    def _names(self, object_id: ObjectId, count: int) -> list[str]:
        """The names of an object's first `count` shares.

        Each is a link of the hash chain, then the id masked under that link. So a listing alone
        tells the owner which object and epoch a share belongs to, and tells a backend nothing.
        """
        packed, folder = pack_id(object_id), object_id.kind.folder
        return [
            f"{folder}/{b32encode(link + self._mask(link, packed + bytes([i]))).decode().lower()}"
            for i, link in enumerate(self._chain(packed, count))
        ]

    def _parse(self, name: str) -> tuple[ObjectId, int] | None:
        """The object and share index behind a name, or None if this volume did not make it."""
        folder, _, text = name.partition("/")
        if len(text) * 5 != _NAME_SIZE * 8 or text != text.lower():
            return None
        try:
            raw = b32decode(text, casefold=True)
            plain = self._mask(raw[:_LINK], raw[_LINK:])
            kind, epoch, number, nonce = _ID.unpack(plain[:-1])
            object_id = ObjectId(Kind(kind), epoch, number, nonce)
        except (ValueError, struct.error):
            return None
        index = plain[-1]
        genuine = compare_digest(self._chain(plain[:-1], index + 1)[index], raw[:_LINK])
        return (object_id, index) if genuine and folder == object_id.kind.folder else None
