"""What a salvage must leave, judged by paths and bytes alone."""

import re
import stat
from contextlib import suppress

from keylessfs.errors import Error
from keylessfs.fs.records import ROOT

_LABELLED = re.compile(rb"\.(damaged|older)(/|$)")


async def _content(fs, number, inode):
    if stat.S_ISLNK(inode.mode):
        return inode.target
    file = await fs.open(number)
    try:
        return bytes(await fs.read(file, 0, inode.size + 1))
    finally:
        fs.close(file)


async def files_of(fs, number=ROOT, path=b""):
    """The bytes of every file by path. Any damage raises."""
    found = {}
    async for name, child in fs.entries(number):
        inode = await fs.stat(child)
        if stat.S_ISDIR(inode.mode):
            found |= await files_of(fs, child, path + b"/" + name)
        else:
            found[path + b"/" + name] = await _content(fs, child, inode)
    return found


async def readable(fs, paths):
    """Those of these files that can be read whole, even where their directory can't be listed."""
    found = {}
    for path in paths:
        with suppress(Error, OSError):
            found[path] = await _content(fs, *await fs.resolve(path))
    return found


def under_their_own_names(files):
    return {
        path: data
        for path, data in files.items()
        if not (_LABELLED.search(path) or path.startswith(b"/lost+found/"))
    }


def is_listed(path, given_up, prefix=""):
    """Whether a loss is listed for the file, or for a directory above it."""
    path = prefix + path.decode()
    return any(x.path and f"{path}/".startswith(x.path.rstrip("/") + "/") for x in given_up)
