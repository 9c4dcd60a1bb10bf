"""Whether a target already has a file, judged without reading either."""

import os
import stat

from keylessfs.files.folder import Entry, Folder, is_users_xattr


def same_contents(entry: Entry, there: Entry) -> bool:
    if stat.S_IFMT(entry.mode ^ there.mode):
        return False
    if entry.is_file:
        return entry.size == there.size and entry.mtime == there.mtime
    return entry.target == there.target and entry.device == there.device


def same_attributes(entry: Entry, there: Entry) -> bool:
    """As far as this user can make them so. What no copy can keep would differ every night."""
    if entry.mtime != there.mtime:
        return False
    if entry.mode == there.mode and entry.uid == there.uid and entry.gid == there.gid:
        return True
    me = os.geteuid()
    if me == 0 or (entry.gid != there.gid and entry.gid in (os.getegid(), *os.getgroups())):
        return False
    dropped = stat.S_ISUID * (entry.uid != there.uid) | stat.S_ISGID * (entry.gid != there.gid)
    return entry.mode & ~dropped == there.mode


async def same_xattrs(entry: Entry, target: Folder, name: bytes) -> bool:
    """`entry` has been given its own."""
    ours, theirs = (
        {key: value for key, value in each.items() if is_users_xattr(key)}
        for each in (entry.xattrs, await target.xattrs(name))
    )
    return ours == theirs
