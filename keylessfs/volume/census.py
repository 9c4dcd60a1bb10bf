"""A set of objects, at eight bytes each: in memory, or in a temporary file if they are many."""

import tempfile
from array import array
from collections.abc import AsyncIterator
from contextlib import ExitStack

import numpy as np

from keylessfs.store.records import ObjectId, ObjectRef
from keylessfs.volume.scratch import no_scratch_space

_IN_MEMORY = 1 << 20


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
        try:
            with ExitStack() as stack:
                file = None
                async for ref in refs:
                    if not (len(self) and ref.id in self):
                        more.append(_prefix(ref.id))
                        size += ref.size
                    if len(more) + (0 if file else len(self)) >= _IN_MEMORY:
                        file = file or stack.enter_context(tempfile.TemporaryFile())
                        file.write(more)
                        del more[:]
                if file:
                    file.writelines([more, self._prefixes.data])
                    file.flush()
                    self._prefixes = np.memmap(file, np.uint64, "r+")
                else:
                    self._prefixes = np.append(self._prefixes, np.frombuffer(more, np.uint64))
        except OSError as error:
            raise no_scratch_space(error.strerror) from error
        self._prefixes.sort()
        return size

    def position(self, object_id: ObjectId) -> int | None:
        """A number below the census's length that only this object has."""
        prefix = np.uint64(_prefix(object_id))
        at = int(self._prefixes.searchsorted(prefix))
        return at if at < len(self._prefixes) and self._prefixes[at] == prefix else None
