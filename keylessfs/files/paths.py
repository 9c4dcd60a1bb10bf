"""Follow a path of the volume. No symlink or `..` leads out of it, even through a mount."""

import errno
from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from typing import TypeVar

from keylessfs.files.folder import Entry, Folder, Sink
from keylessfs.fs.records import refusal

S = TypeVar("S", bound=Sink)

_MOST_SYMLINKS = 40


def split(path: bytes) -> list[bytes]:
    if b"\0" in path:
        raise refusal(errno.EINVAL)
    return [name for name in path.split(b"/") if name not in (b"", b".")]


def is_name(name: bytes) -> bool:
    return name not in (b"", b".", b"..") and b"/" not in name and b"\0" not in name


async def resolve(root: Sink, path: bytes, *, follow: bool) -> tuple[list[bytes], Entry | None]:
    """The names that lead there without symlinks, and what is there, if anything.

    `follow` says whether a symlink at the very end is followed too.
    """
    ahead, hops = split(path)[::-1], 0
    names: list[bytes] = []
    folders = [root]
    try:
        while ahead:
            name = ahead.pop()
            if name == b"..":
                if not names:
                    raise OSError(errno.ENOENT, "it leads out of the volume")
                names.pop()
                folders.pop().close()
                continue
            entry = await folders[-1].entry(name)
            if entry is None:
                if b".." in ahead:
                    raise refusal(errno.ENOENT)
                return [*names, name, *ahead[::-1]], None
            if entry.is_symlink and (ahead or follow):
                if (hops := hops + 1) > _MOST_SYMLINKS:
                    raise refusal(errno.ELOOP)
                if entry.target.startswith(b"/"):
                    raise OSError(errno.ENOENT, "a symlink leads out of the volume")
                ahead += split(entry.target)[::-1]
            elif not ahead:
                return [*names, name], entry
            elif not entry.is_folder:
                raise refusal(errno.ENOTDIR)
            else:
                folders.append(await folders[-1].enter(name))
                names.append(name)
        return names, await folders[-1].entry(b".")
    finally:
        for folder in folders[1:]:
            folder.close()


async def existing(root: Sink, path: bytes, *, follow: bool) -> tuple[list[bytes], Entry]:
    names, entry = await resolve(root, path, follow=follow)
    if entry is None:
        raise refusal(errno.ENOENT)
    return names, entry


@asynccontextmanager
async def inside(root: S, names: Sequence[bytes], *, create: bool = False) -> AsyncIterator[S]:
    folder = root
    try:
        for name in names:
            if create and await folder.entry(name) is None:
                with suppress(FileExistsError):
                    await folder.make_folder(name, 0o777)
            outer, folder = folder, await folder.enter(name)
            if outer is not root:
                outer.close()
        yield folder
    finally:
        if folder is not root:
            folder.close()


def last(names: Sequence[bytes]) -> bytes:
    """The name by which `inside(root, names[:-1])` knows it."""
    return names[-1] if names else b"."


async def empty(root: Folder, top: list[bytes]) -> None:
    """Remove all that is below a directory."""
    trail = [top]
    while trail:
        async with inside(root, trail[-1]) as folder:
            async with aclosing(folder.names()) as listing:
                batch = [name for _ in range(1024) if (name := await anext(listing, None))]
            if not batch:
                done = trail.pop()
                if trail:
                    async with inside(root, done[:-1]) as parent:
                        await parent.remove(done[-1], folder=True)
                continue
            here = trail[-1]
            for name in batch:
                if (entry := await folder.entry(name)) and entry.is_folder:
                    trail.append([*here, name])
                elif entry:
                    await folder.remove(name, folder=False)


async def destination(
    root: Folder, path: bytes, own: bytes, *, into: bool
) -> tuple[list[bytes], bytes]:
    """By the rules of cp: the directory that a source called `own` goes into, and its name."""
    names, entry = await resolve(root, path, follow=False)
    if entry and entry.is_symlink:
        with suppress(OSError):  # one that leads to no directory of the volume is replaced
            further, found = await existing(root, path, follow=True)
            names, entry = (further, found) if found.is_folder else (names, entry)
    if own and (into or (entry and entry.is_folder)):
        return names, own
    return names[:-1], last(names)
