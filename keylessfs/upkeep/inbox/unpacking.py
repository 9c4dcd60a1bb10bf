"""Build the tree of one put from the inbox. Whoever sent it is not trusted.

The tree grows in a directory of its own, gets the owner of the place it goes to, and replaces
nothing there.
"""

import itertools
import stat
from collections.abc import Callable

from keylessfs.fs.attributes import Change
from keylessfs.fs.directories import NOREPLACE
from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.records import NAME_MAX, ROOT, Caller
from keylessfs.store.errors import Damaged
from keylessfs.upkeep.inbox import records as steps

WORKPLACE = b".keylessfs-inbox"
"""In the root. It is deleted after each put."""


def _is_name(name: bytes) -> bool:
    plain = b"/" not in name and b"\0" not in name
    return plain and name not in (b"", b".", b"..") and len(name) <= NAME_MAX


def _malformed() -> Damaged:
    return Damaged("its steps make no tree")


async def remove_tree(filesystem: Filesystem, parent: int, name: bytes) -> None:
    trail = [(parent, name)]
    while trail:
        found = await filesystem.lookup(*trail[-1])
        if found is None:
            trail.pop()
        elif not stat.S_ISDIR(found[1].mode):
            await filesystem.unlink(*trail.pop())
        elif page := await filesystem.run(filesystem.directories.names, found[0], 0, 64):
            trail += [(found[0], child) for _, _, child in page]
        else:
            await filesystem.rmdir(*trail.pop())


class Unpacking:
    def __init__(self, filesystem: Filesystem, workplace: int) -> None:
        self._filesystem = filesystem
        self._folders = [workplace]
        self._file: tuple[int, bytes] | None = None
        self._address: steps.Address | None = None
        self._owner = Caller(0, 0)

    async def take(self, step: steps.Step) -> None:
        filesystem, here = self._filesystem, self._folders[-1]
        if isinstance(step, steps.Address) != (self._address is None):
            raise _malformed()
        match step, self._file:
            case steps.Address(), None:
                self._address = step
                inode = await filesystem.stat((await self._way(step))[0])
                self._owner = Caller(inode.uid, inode.gid)
            case steps.Enter(name), None if len(self._folders) < steps.DEEPEST:
                self._folders.append(await self._create(name, stat.S_IFDIR | 0o700))
            case steps.Leave(attributes), None if len(self._folders) > 1:
                await self._describe(self._folders.pop(), attributes)
            case steps.Begin(name), None:
                self._file = await self._create(name, stat.S_IFREG | 0o600), name
            case steps.Data(offset, data), (int(number), _) if offset >= 0:
                done = 0
                while done < len(data):
                    done += await filesystem.write(number, offset + done, data[done:])
            case steps.End(None), (_, bytes(name)):
                self._file = None
                await filesystem.unlink(here, name)
            case steps.End(steps.Attributes() as attributes), (int(number), _):
                self._file = None
                await filesystem.change(number, Change(size=attributes.size))
                await self._describe(number, attributes)
            case steps.Special(name, attributes, target), None:
                await self._special(name, attributes, target)
            case steps.HardLink(name, origin), None:
                await filesystem.link(await self._origin(origin), here, self._checked(name))
            case _:
                raise _malformed()

    def _checked(self, name: bytes) -> bytes:
        if not _is_name(name) or (len(self._folders) == 1 and name != steps.TOP):
            raise _malformed()
        return name

    async def _create(self, name: bytes, mode: int, target: bytes = b"") -> int:
        here, name = self._folders[-1], self._checked(name)
        return (await self._filesystem.create(here, name, mode, self._owner, 0, target))[0]

    async def _special(self, name: bytes, attributes: steps.Attributes, target: bytes) -> None:
        kind = attributes.mode & 0o170000
        if kind == stat.S_IFLNK and target and b"\0" not in target:
            attributes.mode, attributes.xattrs = 0o777, {}
        elif kind not in (stat.S_IFIFO, stat.S_IFSOCK) or target:
            raise _malformed()  # a device would open the machine that mounts it
        await self._describe(await self._create(name, kind | 0o777, target), attributes)

    async def _origin(self, path: list[bytes]) -> int:
        number = self._folders[0]
        for name in path:
            found = await self._filesystem.lookup(number, name) if _is_name(name) else None
            if found is None:
                raise _malformed()
            number = found[0]
        return number

    async def _describe(self, number: int, attributes: steps.Attributes) -> None:
        for key, value in attributes.xattrs.items():
            # The other namespaces hold ACLs, labels and capabilities.
            if key.startswith(b"user.") and b"\0" not in key:
                await self._filesystem.set_xattr(number, key, value)
        mode = attributes.mode & (stat.S_ISVTX | 0o777)
        change = Change(mode=mode, atime=attributes.atime, mtime=attributes.mtime)
        await self._filesystem.change(number, change)

    async def _way(self, address: steps.Address) -> tuple[int, list[bytes], bool]:
        """The last directory on the way, the names from there, and if that is as addressed."""
        names = [*address.path, *[address.name] * address.into]
        own = address.name if _is_name(address.name) else b"unnamed"
        if len(names) > steps.DEEPEST or not all(map(_is_name, names)) or WORKPLACE in names[:1]:
            return ROOT, [own], False
        folder = ROOT
        for at, name in enumerate(names, 1):
            found, is_last = await self._filesystem.lookup(folder, name), at == len(names)
            if found is None or (is_last and address.into):
                return folder, names[at - 1 :], True
            if not stat.S_ISDIR(found[1].mode):
                return folder, [names[-1]], is_last  # no symlink is followed
            folder = found[0]
        return folder, [own], True

    async def deliver(self, record: Callable[[], None], *, whole: bool) -> bool:
        """Move the tree to its place, and `record` that in the same commit.

        Gives whether it has the name that was asked for.
        """
        filesystem, workplace = self._filesystem, self._folders[0]
        if whole and (self._address is None or self._file or len(self._folders) > 1):
            raise _malformed()
        if self._address is None or await filesystem.lookup(workplace, steps.TOP) is None:
            record()
            return True
        folder, names, as_addressed = await self._way(self._address)
        for name in names[:-1]:
            made, _ = await filesystem.create(folder, name, stat.S_IFDIR | 0o755, self._owner)
            filesystem.volume.settings.observer.new_name(folder, name)
            folder = made

        def move(new: bytes) -> None:
            filesystem.directories.rename(workplace, steps.TOP, folder, new, NOREPLACE)
            record()
            filesystem.volume.settings.observer.new_name(folder, new)

        for number in itertools.count(0 if as_addressed else 1):
            suffix = (b"" if whole else b".incomplete") + (b".inbox-%d" % number if number else b"")
            try:
                await filesystem.run(move, names[-1][: NAME_MAX - len(suffix)] + suffix)
                break
            except FileExistsError:
                continue
        return not number
