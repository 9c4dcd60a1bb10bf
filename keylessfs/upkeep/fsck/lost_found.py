"""`/lost+found`, where repair puts what has no place in the tree."""

import itertools
import stat

from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.records import NAME_MAX, ROOT, Caller, Inode

NAME = b"lost+found"


def with_suffix(name: bytes, suffix: bytes) -> bytes:
    return name[: NAME_MAX - len(suffix)] + suffix


async def folder_in(
    filesystem: Filesystem, parent: int, name: bytes, like: Inode | None = None
) -> tuple[int, bytes]:
    """The directory of that name, made if need be, or of a like name if a file has it.

    A new one has the mode and owner of `like`, or is private to the owner of its parent.
    """
    owner = like or await filesystem.stat(parent)
    mode = like.mode if like else stat.S_IFDIR | 0o700
    for count in itertools.count():
        taken = with_suffix(name, b".%d" % count if count else b"")
        found = await filesystem.lookup(parent, taken)
        if found is None:
            found = await filesystem.create(parent, taken, mode, Caller(owner.uid, owner.gid))
            filesystem.volume.settings.observer.new_name(parent, taken)
        if stat.S_ISDIR(found[1].mode):
            return found[0], taken
    raise AssertionError("the count has no end")


async def open_folder(filesystem: Filesystem) -> tuple[int, bytes]:
    return await folder_in(filesystem, ROOT, NAME)
