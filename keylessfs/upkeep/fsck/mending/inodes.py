"""Make the records of each inode agree with each other, and point only at bytes that are safe."""

import os
import stat
from contextlib import suppress

from msgspec.structs import replace

from keylessfs.fs import acl
from keylessfs.fs.records import (
    ENTRY,
    EXTENT,
    INODE,
    NAME,
    NUMBERED,
    ROOT,
    XATTR,
    Extent,
    Inode,
    key,
    parse_entry,
    parse_extent,
    parse_name,
    parse_sealed,
    split_key,
)
from keylessfs.fs.xattrs import footprint
from keylessfs.store.errors import Damaged
from keylessfs.store.records import encode
from keylessfs.upkeep.fsck.mending.records import (
    Mark,
    Records,
    entry_key,
    unfinished_key,
    whole_span,
)

COUNTS = "counts and sizes put right"


async def remains_of(records: Records, stop: int, extent: Extent) -> list[tuple[int, Extent]]:
    """The extent itself if it is sound. Otherwise copies of what can be read, with their ends."""
    place = extent.pack, extent.offset, extent.stored or extent.length
    if await records.job.is_sound(*place):
        return [(stop, extent)]
    copies = await records.job.copy(*place, partly=records.salvage and not extent.stored)
    if extent.stored or [size for _, size, _, _ in copies] == [extent.length]:
        return [(stop, replace(extent, pack=pack, offset=at)) for _, _, pack, at in copies]
    first = stop - extent.length
    return [(first + start + size, Extent(size, pack, at)) for start, size, pack, at in copies]


async def move_data(records: Records, low: bytes, high: bytes) -> None:
    """All that is done for a tree with gaps, unless it is salvaged."""
    async for stored, value in records.scan(low, high):
        if stored[8:9] == EXTENT:
            with suppress(Damaged):  # the check reports it
                extent = _with_seal(value)
                for _, moved in await remains_of(records, int.from_bytes(stored[9:]), extent):
                    if moved is not extent:
                        records.put(stored, encode(moved))


class InodeMender:
    def __init__(self, records: Records, number: int) -> None:
        self._records = records
        self._number = number
        self._harmed = records.is_harmed(number)

    async def mend(self) -> None:
        """Leaves the inode in the table `inodes`, and its entries in `names`; or deletes it."""
        records, number = self._records, self._number
        kinds = {split_key(x)[1] async for x, _ in records.scan(*whole_span(number))}
        found = await records.inode(number)
        inode = replace(found) if found else await self._made_up(kinds)
        if inode is None or (self._harmed and await self._is_deleted(inode)):
            return await records.delete(number)
        is_directory = stat.S_ISDIR(inode.mode)
        fitting = {INODE, XATTR, *((ENTRY, NAME) if is_directory else (EXTENT,))}
        if kinds - fitting:
            records.lose(number, "had records that make no sense")
            async for stored, _ in records.scan(*whole_span(number)):
                if split_key(stored)[1] not in fitting:
                    records.put(stored, None)
        await self._xattrs(inode)
        if is_directory:
            await self._entries(inode)
        elif not await self._extents(inode):
            return await records.delete(number)
        if inode != found:
            records.save(number, inode)
            records.mended[COUNTS] += not (self._harmed or records.marks(number))
        records.tables.execute("INSERT INTO inodes VALUES (?, ?, 0)", (number, is_directory))
        return None

    async def _is_deleted(self, inode: Inode) -> bool:
        listing = unfinished_key(self._number)
        return not inode.links and (
            self._records.is_lost(listing) or await self._records.get(listing) is not None
        )

    async def _made_up(self, kinds: set[bytes]) -> Inode | None:
        """For records without their inode. Nobody knows who could read them, so few may."""
        records, number = self._records, self._number
        records.require_salvage()
        owner, now = await records.inode(ROOT), records.draft.of.time
        uid, gid = (owner.uid, owner.gid) if owner else (os.getuid(), os.getgid())
        if number == ROOT or kinds & {ENTRY, NAME}:
            records.has_lost_names = True
            records.lose(number, "lost its mode, owner and times, and perhaps some entries")
            return Inode(stat.S_IFDIR | 0o700, uid, gid, 2, 0, now, now, now)
        if EXTENT in kinds:
            records.mark(number, Mark.DAMAGED)
            return Inode(stat.S_IFREG | 0o600, uid, gid, 1, 0, now, now, now)
        return None

    async def _xattrs(self, inode: Inode) -> None:
        records, number = self._records, self._number
        total = sum([footprint(x[9:], v) async for x, v in records.of_kind(number, XATTR)])
        if self._harmed and total < inode.xattrs:
            records.lose(number, "lost extended attributes")
            rules = key(number, XATTR) + acl.ACCESS
            if records.is_lost(rules) and await records.get(rules) is None:
                inode.mode &= ~0o077  # without its ACL, the mode may let in more than before
        inode.xattrs = total

    async def _extents(self, inode: Inode) -> bool:
        """False if nothing is left of the file."""
        records, number = self._records, self._number
        listed = kept = end = 0
        damaged = False
        async for stored, value in records.of_kind(number, EXTENT):
            stop, extent = int.from_bytes(stored[9:]), _extent(value)
            if extent is None or extent.length <= 0 or stop - extent.length < end:
                records.require_salvage()
                records.put(stored, None)
                damaged = True
                continue
            listed, end = listed + extent.length, stop
            parts = await remains_of(records, stop, extent)
            size = sum(part.length for _, part in parts)
            visible = inode.links and not (inode.trimming and stop > inode.size)
            if size < extent.length and visible:
                if not records.salvage:
                    records.has_lost_data, kept = True, kept + extent.length
                    continue
                damaged = True
            kept += size
            if not (parts and parts[0][1] is extent):
                records.put(stored, None)
                for at, part in parts:
                    records.put(NUMBERED.pack(number, EXTENT, at), encode(part))
        if damaged or (self._harmed and listed < inode.allocated):
            records.mark(number, Mark.DAMAGED)
        if not inode.trimming:
            inode.size = max(inode.size, end)
        inode.allocated = kept
        return bool(kept) or Mark.DAMAGED not in records.marks(number)

    async def _entries(self, inode: Inode) -> None:
        """An entry is stored twice, and either copy gives the other."""
        records, number = self._records, self._number
        count, clashing = 0, []
        async for stored, value in records.of_kind(number, ENTRY):
            cookie, entry = int.from_bytes(stored[9:]), _entry(value)
            inode.cookie = max(inode.cookie, cookie)
            twin = entry and _name(await records.get(key(number, NAME) + entry[1]))
            if entry and twin == (entry[0], cookie):
                continue
            records.mended["directory entries put right"] += 1
            if entry and not twin:
                records.enter(number, cookie, *entry)
            else:
                records.put(stored, None)  # lookups go by the other, and its inode is kept anyway
        async for stored, value in records.of_kind(number, NAME):
            if (named := _name(value)) is None:
                records.put(stored, None)
                continue
            (child, cookie), name = named, stored[9:]
            count, inode.cookie = count + 1, max(inode.cookie, cookie)
            entry = _entry(await records.get(entry_key(number, cookie)))
            if entry is None:
                records.enter(number, cookie, child, name)
                records.mended["directory entries put right"] += 1
            elif entry != (child, name):
                clashing.append((child, name))
                continue
            records.tables.execute("INSERT INTO names VALUES (?, ?, ?)", (number, cookie, child))
        for child, name in clashing:
            inode.cookie += 1
            records.enter(number, inode.cookie, child, name)
            row = number, inode.cookie, child
            records.tables.execute("INSERT INTO names VALUES (?, ?, ?)", row)
        if self._harmed and count < inode.size and not records.marks(number):
            records.lose(number, f"lost {inode.size - count:,} of its {inode.size:,} entries")
        if self._harmed and (count < inode.size or records.marks(number)):
            records.has_lost_names = True
        inode.size = count


def _with_seal(value: bytes) -> Extent:
    """A copy of all of an extent keeps its seal, so that its chunk can still be shared."""
    sealed = parse_sealed(value)
    return sealed if sealed.seal else parse_extent(value)


def _extent(value: bytes) -> Extent | None:
    with suppress(Damaged):
        return _with_seal(value)
    return None


def _entry(value: bytes | None) -> tuple[int, bytes] | None:
    with suppress(Damaged):
        return parse_entry(value) if value else None
    return None


def _name(value: bytes | None) -> tuple[int, int] | None:
    with suppress(Damaged):
        return parse_name(value) if value else None
    return None
