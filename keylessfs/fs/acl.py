"""POSIX ACLs in the kernel's xattr form. The kernel enforces them; we keep them true."""

import errno
import struct

from keylessfs.fs.records import refusal

ACCESS, DEFAULT = b"system.posix_acl_access", b"system.posix_acl_default"
_VERSION = (2).to_bytes(4, "little")
_ENTRY = struct.Struct("<HHI")
_OWNER, _GROUP, _MASK, _OTHER = 0x01, 0x04, 0x10, 0x20


class Acl:
    def __init__(self, value: bytes) -> None:
        if value[:4] != _VERSION or (len(value) - 4) % _ENTRY.size:
            raise refusal(errno.EINVAL)
        self._entries = list(_ENTRY.iter_unpack(value[4:]))
        tags = {tag for tag, _, _ in self._entries}
        if not tags >= {_OWNER, _GROUP, _OTHER}:
            raise refusal(errno.EINVAL)
        self._shifts = {_OWNER: 6, _MASK if _MASK in tags else _GROUP: 3, _OTHER: 0}

    @property
    def extended(self) -> bool:
        """Whether it says more than a mode can."""
        return len(self._entries) > 3

    @property
    def mode(self) -> int:
        shifts = self._shifts
        return sum((bits & 7) << shifts[tag] for tag, bits, _ in self._entries if tag in shifts)

    def with_mode(self, mode: int) -> bytes:
        return _VERSION + b"".join(
            _ENTRY.pack(tag, mode >> self._shifts[tag] & 7 if tag in self._shifts else bits, who)
            for tag, bits, who in self._entries
        )
