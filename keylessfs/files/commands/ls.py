"""ls."""

import os
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing

from keylessfs.config import Config
from keylessfs.files import opening, paths
from keylessfs.files.commands.get_put import about
from keylessfs.files.copying import Complain, reason
from keylessfs.files.damaged_reads import LOST
from keylessfs.files.folder import Entry, Folder

_SORTED = 50_000
"""A larger directory is sorted in runs of this length, so that memory is bounded."""


async def entries(
    folder: Folder, path: bytes, complain: Complain
) -> AsyncGenerator[tuple[bytes, Entry], None]:
    run: dict[bytes, Entry] = {}
    try:
        async with aclosing(folder.names()) as names:
            async for name in names:
                try:
                    if entry := await folder.entry(name):
                        run[name] = entry
                except LOST as error:
                    complain(os.path.join(path, name), str(error))
                except OSError:
                    continue  # the writer has removed it since it was listed
                if len(run) == _SORTED:
                    for each in sorted(run):
                        yield each, run.pop(each)
    except LOST as error:
        complain(path or b".", str(error))
    for each in sorted(run):
        yield each, run[each]


async def ls(
    config: Config,
    path: bytes,
    snapshot: str | None,
    show: Callable[[bytes, Entry], None],
    complain: Complain,
    *,
    recursive: bool,
) -> None:
    async with opening.reading(config, snapshot) as reader:
        with about(path):
            names, entry = await paths.existing(reader.root, path, follow=path.endswith(b"/"))
        if not entry.is_folder:
            show(path, entry)
            return
        async with paths.inside(reader.root, names) as top:
            levels = [(top, b"", entries(top, b"", complain), entry.identity)]
            while levels:
                folder, prefix, listing, _ = levels[-1]
                if (found := await anext(listing, None)) is None:
                    levels.pop()
                    continue
                name, entry = found
                show(shown := os.path.join(prefix, name), entry)
                if recursive and entry.is_folder and all(x[3] != entry.identity for x in levels):
                    try:
                        inner = await folder.enter(name)
                    except (*LOST, OSError) as error:
                        complain(shown, reason(error))
                    else:
                        levels.append(
                            (inner, shown, entries(inner, shown, complain), entry.identity)
                        )
