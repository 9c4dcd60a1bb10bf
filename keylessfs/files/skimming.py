"""Pass over unchanged files in batches, since nearly all files of a nightly backup are that.

Only the plainest case is settled here. Every other name is left to the copy, and so is any error.
"""

from collections.abc import AsyncGenerator, Callable
from contextlib import closing

import trio

from keylessfs.files.folder import Folder
from keylessfs.files.local import LocalFolder

_BATCH = 256


async def changed_names(
    source: LocalFolder, target: Folder, began: int, skip: Callable[[bytes], bool]
) -> AsyncGenerator[bytes, None]:
    """The names of `source`, less the unchanged files that `skip` agrees to pass over."""
    with closing(source.batches(_BATCH)) as batches:
        for names in batches:
            await trio.lowlevel.checkpoint()
            stamps = await source.stamps(names), await target.stamps(names)
            for name, ours, theirs in zip(names, *stamps, strict=True):
                # To set an extended attribute moves the ctime, which saves asking for them all.
                same = ours and theirs and ours[0] == theirs[0] and ours[1] < theirs[1] < began
                if not (same and skip(name)):
                    yield name
