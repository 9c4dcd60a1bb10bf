"""The record of which files are open for writing, and on which shared mount.

A claim is entered in the catalog before its turn is handed back, so claims and their revocations
are in the same order as all other changes. A heartbeat only tells when one may be revoked.
"""

from collections.abc import AsyncIterator
from typing import TYPE_CHECKING

import msgspec

from keylessfs.store.records import decode, encode
from keylessfs.volume.holder import Holder
from keylessfs.volume.records import CLAIMS, OPEN_FILES

if TYPE_CHECKING:
    from keylessfs.volume.state import State


class Claim(msgspec.Struct, frozen=True, array_like=True):
    mount: int
    """A random number, which is also the epoch of that mount's heartbeats."""
    holder: Holder
    """Its `until` is when the claim was entered."""


def _key(number: int) -> bytes:
    return CLAIMS[0] + number.to_bytes(8)


class Claims:
    def __init__(self, state: "State") -> None:
        self._state = state

    @property
    def _any(self) -> bool:
        return OPEN_FILES in self._state.shape.write_features

    def on(self, number: int) -> Claim | None:
        """May raise `Blocked`."""
        value = self._state.view.catalog.get(_key(number)) if self._any else None
        return None if value is None else decode(value, Claim)

    def set(self, number: int, claim: Claim | None) -> None:
        self._state.writing().use_feature(OPEN_FILES)
        self._state.view.catalog.put(_key(number), encode(claim) if claim else None)
        self._state.touch()

    async def all(self) -> AsyncIterator[tuple[int, Claim]]:
        if self._any:
            async for entries in self._state.view.catalog.frozen().items(*CLAIMS, lost=[]):
                for key, value in entries:
                    yield int.from_bytes(key[1:]), decode(value, Claim)

    async def revoke_all(self) -> list[Holder]:
        """For a writer that does not heed them. Gives who had them."""
        holders = {}
        async for number, claim in self.all():
            self.set(number, None)
            holders[claim.mount] = claim.holder
        return list(holders.values())
