"""A set of objects, at eight bytes each."""

from array import array
from collections.abc import AsyncIterator

import numpy as np

from keylessfs.store.records import ObjectId, ObjectRef


def _prefix(object_id: ObjectId) -> int:
    return int.from_bytes(object_id.nonce[:8])


class Census:
    """An object that is not in it may match by chance, which only ever spares a dead one."""

    def __init__(self) -> None:
        self._prefixes = np.empty(0, np.uint64)

    def __len__(self) -> int:
        return len(self._prefixes)

    def __contains__(self, object_id: ObjectId) -> bool:
        return self.position(object_id) is not None

    async def add(self, refs: AsyncIterator[ObjectRef]) -> int:
        """Gives the size, before coding, of those that are new to it."""
        more, size = array("Q"), 0
        async for ref in refs:
            if not (len(self) and ref.id in self):
                more.append(_prefix(ref.id))
                size += ref.size
        self._prefixes = np.sort(np.concatenate([self._prefixes, np.frombuffer(more, np.uint64)]))
        return size

    def position(self, object_id: ObjectId) -> int | None:
        """A number below the census's length that only this object has."""
        prefix = np.uint64(_prefix(object_id))
        at = int(self._prefixes.searchsorted(prefix))
        return at if at < len(self._prefixes) and self._prefixes[at] == prefix else None
