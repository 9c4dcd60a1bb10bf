"""Go on with the draft that an interrupted put has left in the volume.

A draft carries a mark: how far it is written, and a hash of all up to there. The next put reads
that much of its source again and compares, so it trusts no timestamp and downloads nothing.
"""

import errno
import logging
import os
import struct
from collections.abc import Awaitable, Callable
from typing import Self

from blake3 import blake3

from keylessfs.backends import Bytes
from keylessfs.files.folder import Entry, Folder, LastingDraft, draft_names
from keylessfs.store.errors import NoRoom

log = logging.getLogger(__name__)

WORTH_RESUMING = 8 << 20
_MARK_EVERY = 1 << 20
_KEY = b"user.keylessfs.resume"
_MARK = struct.Struct(">Q32s")

IsPresent = Callable[[int], Awaitable[bool]]
"""Whether the backends still hold the file of an inode number."""


class Outdated(OSError):
    """The draft is of other contents. It is discarded, so that a second attempt starts afresh."""

    def __init__(self) -> None:
        super().__init__(errno.ESTALE, "it has changed since an earlier put of it was interrupted")


class Resuming:
    """A draft that is given the whole file, and writes only what it lacks."""

    def __init__(
        self, draft: LastingDraft, name: bytes, held: int = 0, digest: bytes = b""
    ) -> None:
        self._draft, self._name = draft, name
        self._marked = held
        self._expected = digest
        """The hash of what it held at the start, until the source has been found to match."""
        self._hash = blake3()

    @classmethod
    async def open(cls, folder: Folder, name: bytes, is_present: IsPresent) -> Self:
        old = next(draft_names(name))
        if _is_own(await folder.entry(old)) and (draft := await folder.reopen(old)):
            try:
                # Looked at only now, when no other run can be changing it.
                entry, mark = await folder.entry(old), (await folder.xattrs(old)).get(_KEY, b"")
                held, digest = _MARK.unpack(mark) if len(mark) == _MARK.size else (0, b"")
                if entry and _is_own(entry) and 0 < held <= entry.size:
                    await draft.truncate(held)
                    if await is_present(entry.identity[1]):
                        return cls(draft, name, held, digest)
            except BaseException:
                draft.close()
                raise
            await draft.discard()
        return cls(await folder.draft(name), name)

    async def write(self, offset: int, data: Bytes) -> None:
        end = offset + len(data)
        self._hash.update(struct.pack(">QQ", offset, end))
        self._hash.update(data)
        if self._expected:
            if end >= self._marked:
                if self._hash.digest() != self._expected:
                    raise Outdated
                self._expected = b""
            return
        await self._draft.write(offset, data)
        # After the data, so that no commit has the mark without it.
        if data and end - self._marked >= _MARK_EVERY:
            await self._draft.set_xattr(_KEY, _MARK.pack(end, self._hash.digest()))
            self._marked = end

    async def finish(self, name: bytes, entry: Entry, *, replace: bool = True) -> bool:
        if self._expected:
            raise Outdated
        if self._marked:
            await self._draft.set_xattr(_KEY, None)
            self._marked = 0
        return await self._draft.finish(name, entry, replace=replace)

    async def discard(self) -> None:
        await self._draft.discard()

    async def abandon(self, cause: BaseException) -> None:
        """Keep it for the next run, unless it is of no use or takes room that is lacking."""
        full = isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT)
        if full or isinstance(cause, Outdated | NoRoom) or not self._marked:
            await self._draft.discard()
            return
        self._draft.close()
        log.warning(
            "what is stored of %s stays in the volume as %s. The same put goes on from there.",
            os.fsdecode(self._name),
            os.fsdecode(next(draft_names(self._name))),
        )


def _is_own(entry: Entry | None) -> bool:
    """Whether nobody else can have written to it."""
    if entry is None or not entry.is_file:
        return False
    return entry.uid == os.geteuid() and entry.links == 1 and entry.mode & 0o777 == 0o600
