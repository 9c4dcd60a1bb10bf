"""What has become of each inode between two states of the file tree."""

import stat
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import dataclass

from keylessfs.fs.records import (
    EXTENT,
    INODE,
    NAME,
    XATTR,
    Inode,
    key,
    parse_inode,
    parse_name,
    split_key,
)
from keylessfs.store.errors import Damaged, Unreadable
from keylessfs.volume.records import Snapshot
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.tree.btree import Tree
from keylessfs.volume.tree.diff import differences
from keylessfs.volume.volume import Volume


@dataclass(frozen=True, slots=True)
class Relinked:
    """A name in a directory stands for another inode. 0 is none."""

    folder: int
    name: bytes
    old: int
    new: int


@dataclass(slots=True)
class Altered:
    """An inode that has a name in both states."""

    number: int
    old: Inode
    new: Inode
    contents: bool
    attributes: bool


def same_attributes(old: Inode, new: Inode) -> bool:
    """A directory's mtime only repeats what its entries tell."""
    same_time = old.mtime == new.mtime or stat.S_ISDIR(new.mode)
    return same_time and (old.mode, old.uid, old.gid) == (new.mode, new.uid, new.gid)


def _altered(number: int, was: bytes, now: bytes) -> Altered | None:
    old, new = parse_inode(was), parse_inode(now)
    if not (old.links and new.links):
        return None
    resized = old.size != new.size and not stat.S_ISDIR(new.mode)
    return Altered(number, old, new, resized, not same_attributes(old, new))


async def changes(old: Tree, new: Tree) -> AsyncGenerator[Relinked | Altered, None]:
    """In the order of inodes."""
    held: Altered | None = None
    async with aclosing(differences(old, new)) as found:
        async for stored, was, now in found:
            number, kind, rest = split_key(stored)
            if held and held.number != number:
                if held.contents or held.attributes:
                    yield held
                held = None
            if not number:
                continue  # the filesystem's own records
            if kind == INODE and was and now:
                held = _altered(number, was, now)
            elif kind == NAME:
                before, after = (parse_name(each)[0] if each else 0 for each in (was, now))
                if before != after:
                    yield Relinked(number, rest, before, after)
            elif kind in (EXTENT, XATTR):
                held = held or await _untouched(number, old, new)
                if held:
                    held.contents |= kind == EXTENT
                    held.attributes |= kind == XATTR
    if held and (held.contents or held.attributes):
        yield held


async def _untouched(number: int, old: Tree, new: Tree) -> Altered | None:
    """Within one tick of the clock, a change may leave the inode's record as it was."""
    stored = key(number, INODE)
    was, now = await when_unblocked(old.get, stored), await when_unblocked(new.get, stored)
    return _altered(number, was, now) if was and now else None


async def has_changed(volume: Volume, since: Snapshot) -> bool:
    frozen = volume.freeze()
    try:
        async with aclosing(changes(frozen.tree_of(since), frozen.files)) as found:
            return await anext(found, None) is not None
    except (Unreadable, Damaged):
        return True  # a snapshot that can't be read is no reason to go without a new one
