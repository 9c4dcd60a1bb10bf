"""Copy what only a fork has to `/lost+found`, and then let the fork go.

A fork's pack and inode numbers collide with the volume's, so it can't be kept as a snapshot.
A file gets its name there only once it is whole, so a run that is killed can be repeated.
"""

import itertools
import os
import stat
from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import UTC, datetime

import msgspec

from keylessfs.fs.attributes import Change
from keylessfs.fs.filesystem import Filesystem
from keylessfs.fs.reading import OpenFile
from keylessfs.fs.records import ROOT, SIZE_MAX, Caller, Inode
from keylessfs.fs.xattrs import footprint
from keylessfs.progress import Progress
from keylessfs.store.errors import Damaged, NoRoom, Unreadable
from keylessfs.store.records import decode
from keylessfs.upkeep.fsck import lost_found
from keylessfs.upkeep.fsck.fork_changes import Changes, Wanted, may_be_later
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.past import Past
from keylessfs.volume.records import Epoch, Snapshot, snapshot_key
from keylessfs.volume.tree.blocked import when_unblocked
from keylessfs.volume.volume import Fork

_STEP = 1 << 20
_INCOMPLETE = b".%d.incomplete"
_UNREADABLE = (
    ". Part of the fork can't be read, so it is kept. Repair again once every backend is there "
    "and up to date, or give that part up with `keylessfs fsck --salvage`"
)
_HOLDS_ROOM = (
    "A fork keeps deleted files until `keylessfs gc --purge --force` is run. Then repair again."
)
_NEEDED = (
    ". The fork is kept, since it may have what the volume has lost. Unmount, and repair again "
    "with every backend there. If damage is left, run `keylessfs fsck --salvage`"
)


class Rescued(msgspec.Struct):
    commit: int
    acknowledged: bool
    resolved: bool
    text: str


async def rescue(
    filesystem: Filesystem, progress: Progress, *, give_up: bool = False
) -> list[Rescued]:
    """Unless `give_up`, a fork stays while parts of it may still turn up.

    It always stays while the volume lacks objects, since its own gc may have the only copies.
    """
    async with filesystem.volume.maintenance.exclusive():
        try:
            return await _rescue(filesystem, progress, give_up=give_up)
        except NoRoom as error:
            raise NoRoom(f"{error}\n{_HOLDS_ROOM}") from None


async def _rescue(filesystem: Filesystem, progress: Progress, *, give_up: bool) -> list[Rescued]:
    volume, results = filesystem.volume, []
    for fork in await volume.forks():
        job = _Rescue(filesystem, fork, await volume.parting(fork), progress)
        await job.run()
        await volume.sync()
        needed = await volume.maintenance.has_lost_objects()
        resolved = (give_up or not job.waiting) and not needed
        if resolved:
            await volume.maintenance.absorb(fork)
        text = job.summary() + ("" if resolved else _NEEDED if needed else _UNREADABLE)
        results.append(Rescued(fork.tip.number, fork.acknowledged, resolved, text))
    return results


async def _ranges(files: Filesystem, number: int, size: int) -> AsyncIterator[tuple[int, int, int]]:
    """(start, end, pack) of a file's data, in steps, and without its holes."""
    at = 0
    while at < size:
        extents, complete = await files.run(files.extents.within, number, at, SIZE_MAX)
        for stop, extent in extents:
            for start in range(max(at, stop - extent.length), min(stop, size), _STEP):
                yield start, min(start + _STEP, stop, size), extent.pack
        at = complete


async def _xattrs(files: Filesystem, number: int) -> dict[bytes, bytes | None]:
    return {name: await files.get_xattr(number, name) for name in await files.list_xattrs(number)}


async def _same(one: Filesystem, number: int, other: Filesystem, twin: int) -> bool:
    a, b = await one.stat(number), await other.stat(twin)
    facts = [(stat.S_IFMT(x.mode), x.size, x.target, x.device, x.links > 0) for x in (a, b)]
    if facts[0] != facts[1] or await _xattrs(one, number) != await _xattrs(other, twin):
        return False
    mine, theirs = OpenFile(number, a.generation), OpenFile(twin, b.generation)
    for files, each in ((one, number), (other, twin)) if stat.S_ISREG(a.mode) else ():
        async for start, end, _ in _ranges(files, each, a.size):
            if await one.read(mine, start, end - start) != await other.read(
                theirs, start, end - start
            ):
                return False
    return True


class Copies:
    """Of the files that another state has changed since a commit, under one name."""

    def __init__(self, head: Filesystem, name: bytes, since: Epoch, progress: Progress) -> None:
        self._head = head
        self._since = since
        self._progress = progress
        self._name = name
        self.place = b""
        self.copied = self.incomplete = 0
        self._heard_all = head.volume.roster.roll_call()
        self.waiting = False
        """Whether something is missing that may yet arrive, or be on a backend that is away."""

    def _missed(self, *, new: bool) -> None:
        """What the fork shared with the volume may have been collected, and won't come back."""
        self.waiting |= new or not self._heard_all()

    async def tree(
        self,
        source: Filesystem,
        top: list[bytes],
        others: list[Filesystem],
        *,
        in_full: bool = False,
        also: Wanted | None = None,
    ) -> set[int]:
        """With `in_full`, even a file that is as it was then may be one that only `source` has.

        `also` picks some such files, to be copied unless the volume has them. Gives those.
        """
        changes = Changes(source.volume.files, Epoch() if in_full else self._since)
        whole = await changes.is_whole()  # first, or what arrives meanwhile would pass for seen
        await changes.find(also)
        if changes.nameless or changes.hidden or not whole:
            self._missed(new=True)
        elif changes.has_gaps:
            self._missed(new=False)
        remains, copied = Filesystem(source.volume.bridged()), set()
        for done, (number, inode) in enumerate(changes.inodes.items()):
            self._progress("copying from the fork", done, len(changes.inodes))
            ways = changes.paths(number)
            path = b"/".join(name for _, name in ways[0])
            # What the others have left as it was is not copied from them.
            holders = [self._head] if number in changes.unchanged else others
            if any([await self._is_in(other, source, number, inode, path) for other in holders]):
                continue
            copy = None
            for way in ways:
                folder = await self._folder(source, top, way[:-1], changes.folders)
                if stat.S_ISDIR(inode.mode):
                    await self._folder(source, top, way, changes.folders | {number: inode})
                else:
                    copy = await self._file(remains, number, inode, folder, way[-1][1], copy)
                    copied.add(number)
        await self._top_attributes(source, top, others)
        await self._keep_moved(source, top, changes, copied)
        return changes.unchanged

    async def _keep_moved(
        self, source: Filesystem, top: list[bytes], changes: Changes, copied: set[int]
    ) -> None:
        """What the volume has under another name needs no copy, unless a subclass says so."""

    async def _top_attributes(
        self, source: Filesystem, top: list[bytes], others: list[Filesystem]
    ) -> None:
        """The folder that stands for the other side's top directory gets them."""
        try:
            root = await source.stat(ROOT)
            attributes = await _xattrs(source, ROOT) if root.xattrs else {}
        except (OSError, Unreadable, Damaged):  # a lost turn reads a node that has gone as empty
            self._missed(new=False)  # `Changes.is_whole` tells if the fork wrote them
            return
        if attributes and not any([await self._is_in(x, source, ROOT, root, b"") for x in others]):
            folder = await self._folder(source, top, [], {})
            for key, value in attributes.items():
                await self._head.set_xattr(folder, key, value)

    async def _is_in(
        self, other: Filesystem, source: Filesystem, number: int, inode: Inode, path: bytes
    ) -> bool:
        """Whether the other tree has the same, as this very file or under the same path."""
        twins = []
        with suppress(OSError, Unreadable, Damaged):  # it has no such file
            if (await other.stat(number)).generation == inode.generation:
                twins.append(number)
        with suppress(OSError, Unreadable, Damaged):
            twins.append((await other.resolve(path))[0])
        for twin in dict.fromkeys(twins):
            with suppress(OSError, Unreadable, Damaged):  # when in doubt, it is copied
                if stat.S_ISDIR(inode.mode):
                    kind = (await other.stat(twin)).mode
                    return stat.S_ISDIR(kind) and await _xattrs(source, number) == await _xattrs(
                        other, twin
                    )
                if await _same(source, number, other, twin):
                    return True
        return False

    async def _folder(
        self,
        source: Filesystem,
        top: list[bytes],
        way: list[tuple[int, bytes]],
        inodes: dict[int, Inode],
    ) -> int:
        folder, found = await lost_found.open_folder(self._head)
        self.place = b"/%s/%s" % (found, self._name)
        for name in top:
            folder, _ = await lost_found.folder_in(self._head, folder, name)
        for number, name in way:
            folder, _ = await lost_found.folder_in(self._head, folder, name, inodes.get(number))
            if number in inodes and inodes[number].xattrs:
                try:
                    for key, value in (await _xattrs(source, number)).items():
                        await self._head.set_xattr(folder, key, value)
                except (Unreadable, Damaged):
                    self._missed(new=False)  # `Changes.is_whole` tells if the fork wrote them
        return folder

    async def _file(
        self,
        source: Filesystem,
        number: int,
        inode: Inode,
        folder: int,
        name: bytes,
        copy: int | None,
    ) -> int | None:
        """Gives the whole copy, to which the file's other names can be linked."""
        head = self._head
        self.copied += 1
        own = name
        name, earlier = await self._place(source, number, folder, own)
        if earlier is not None:
            return earlier
        if copy is not None:
            await head.link(copy, folder, name)
            head.volume.settings.observer.new_name(folder, name)
            return copy
        workplace, draft = (await lost_found.open_folder(head))[0], b".%s" % self._name
        with suppress(FileNotFoundError):
            await head.unlink(workplace, draft)
        owner = Caller(inode.uid, inode.gid)
        made, _ = await head.create(workplace, draft, inode.mode, owner, inode.device, inode.target)
        whole = await self._fill(source, number, inode, made)
        await head.change(
            made, Change(inode.mode, inode.uid, inode.gid, None, inode.atime, inode.mtime)
        )
        self.incomplete += not whole
        if not whole:
            name, earlier = await self._place(head, made, folder, own, _INCOMPLETE % number)
            if earlier is not None:  # it stays, since a program may have it open
                await head.unlink(workplace, draft)
                return None
        await head.rename(workplace, draft, folder, name)
        head.volume.settings.observer.new_name(folder, name)
        return made if whole else None

    async def _place(
        self, source: Filesystem, number: int, folder: int, name: bytes, mark: bytes = b""
    ) -> tuple[bytes, int | None]:
        """A name that is free, or that an equal copy has, and that copy.

        What an earlier run left may have bytes that have gone since, or the user's changes.
        """
        for count in itertools.count():
            taken = lost_found.with_suffix(name, (b".%d" % count if count else b"") + mark)
            if (found := await self._head.lookup(folder, taken)) is None:
                return taken, None
            with suppress(OSError, Unreadable, Damaged):  # when in doubt, both are kept
                if await _same(source, number, self._head, found[0]):
                    return taken, found[0]
        raise AssertionError("the count has no end")

    async def _fill(self, source: Filesystem, number: int, inode: Inode, made: int) -> bool:
        """`source` passes over lost nodes, so only the inode's own counts tell if all is there."""
        head, file, whole = self._head, OpenFile(number, inode.generation), True
        listed = attributes = 0
        try:
            size = inode.size if stat.S_ISREG(inode.mode) else 0
            async for start, end, pack in _ranges(source, number, SIZE_MAX if size else 0):
                listed += end - start
                try:
                    data = memoryview(await source.read(file, start, end - start))
                except (Unreadable, Damaged):
                    self._missed(new=pack >= self._since.next_pack)
                    whole = False
                    continue
                stop = start + len(data)  # extents that are still to be trimmed pass the size
                while data:
                    data = data[await head.write(made, stop - len(data), data) :]
            for name, value in (await _xattrs(source, number)).items():
                await head.set_xattr(made, name, value)
                attributes += footprint(name, value)
            if (size and listed < inode.allocated) or attributes < inode.xattrs:
                raise Unreadable("some of the file's records are lost")
        except (Unreadable, Damaged):
            self._missed(new=False)  # a node that the fork wrote is looked for apart from this
            whole = False
        if stat.S_ISREG(inode.mode):
            await head.change(made, Change(size=inode.size))
        return whole


class _Rescue(Copies):
    def __init__(self, head: Filesystem, fork: Fork, since: Epoch, progress: Progress) -> None:
        made = datetime.fromtimestamp(fork.time // 10**9, UTC)
        name = f"fork-{made:%Y-%m-%dT%H%M%SZ}-{fork.tip.nonce[:3].hex()}".encode()
        super().__init__(head, name, since, progress)
        self._fork = fork
        self._snapshots = 0
        self._saved: set[int] = set()
        """Files from before the parting, which one snapshot is enough to give."""

    def summary(self) -> str:
        fork = f"the fork at commit {self._fork.tip.number}"
        if self.copied:
            files = f"{self.copied:,} file{'s' * (self.copied > 1)}"
            text = f"what only {fork} had is in {os.fsdecode(self.place)}: {files}"
        else:
            text = f"{fork} had no readable file that the volume lacks"
        if self.incomplete:
            text += f". {self.incomplete:,} can't be read whole, and their names end in .incomplete"
        if self._snapshots:
            snapshots = f"{self._snapshots:,} snapshot{'s' * (self._snapshots > 1)}"
            text += f". Of its {snapshots}, only the files that the volume lacks are kept"
        return text

    async def run(self) -> None:
        volume = self._head.volume
        tip = Filesystem(await volume.at(self._fork))
        restored = await volume.has_restored(self._fork)
        salvaged = await volume.was_salvaged_since(self._fork)
        await self.tree(tip, [self._name], [self._head], in_full=restored or salvaged)
        gaps: list[tuple[bytes, bytes]] = []
        async for name, snapshot in catalogs.snapshots(tip.volume.catalog(), gaps):
            ours = await self._twin(name, snapshot)
            if salvaged or not (ours and self._is_unchanged(ours, snapshot)):
                past = Filesystem(await volume.at(self._fork, name))
                top = [self._name + b"-snapshots", os.fsencode(name)]
                own = may_be_later(snapshot, self._since)
                others = [self._head, tip]
                others += [Filesystem(Past(volume, name, ours))] if ours else []
                in_full, its_alone = salvaged or (restored and own), own and not ours
                also = self._is_displaced if its_alone else None
                self._saved |= await self.tree(past, top, others, in_full=in_full, also=also)
                self._snapshots += its_alone
        self.waiting |= bool(gaps)

    async def _is_displaced(self, number: int, then: Inode) -> bool:
        """Whether the volume has changed or deleted a file that a snapshot of the fork keeps."""
        if number in self._saved:
            return False
        try:
            now = await self._head.stat(number)
        except (OSError, Unreadable, Damaged):
            return True
        facts = [(x.generation, x.ctime, x.mtime, x.size, x.links) for x in (now, then)]
        return facts[0] != facts[1]

    async def _twin(self, name: str, snapshot: Snapshot) -> Snapshot | None:
        ours = await when_unblocked(self._head.volume.catalog().get, snapshot_key(name))
        found = None if ours is None else decode(ours, Snapshot)
        return found if found and found.time == snapshot.time else None

    def _is_unchanged(self, ours: Snapshot, theirs: Snapshot) -> bool:
        return ours.is_same(theirs) if theirs.time <= self._since.time else ours == theirs
