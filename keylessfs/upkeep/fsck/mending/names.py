"""Give every inode a path from the root, and a name that says so if it is not what it was."""

import itertools
import stat
from collections.abc import AsyncIterator, Mapping

from msgspec.structs import replace

from keylessfs.fs.records import NAME, ROOT, UNFINISHED, Inode, key, parse_entry, parse_name
from keylessfs.upkeep.fsck import lost_found
from keylessfs.upkeep.fsck.mending.inodes import COUNTS
from keylessfs.upkeep.fsck.mending.records import Mark, Records, entry_key, unfinished_key

DAMAGED, OLDER = b".damaged", b".older"
_PAGE = 512
_FIRST_COOKIE = 3
_UNNAMED = "SELECT number FROM inodes WHERE NOT EXISTS (SELECT 1 FROM names WHERE child = number)"
_DANGLING = """SELECT DISTINCT child AS number FROM names
    WHERE NOT EXISTS (SELECT 1 FROM inodes WHERE inodes.number = child)"""
_ROOT_BELOW = """WITH RECURSIVE below(number) AS (
        SELECT ? UNION SELECT child FROM names JOIN below ON parent = number)
    UPDATE inodes SET rooted = 1 WHERE number IN below"""


class NameMender:
    """Works from the tables, once each inode agrees with itself."""

    def __init__(self, records: Records, former_names: Mapping[int, bytes]) -> None:
        self._records = records
        self._sql = records.tables.execute
        self._former_names = former_names
        self._lost_found = 0

    async def mend(self) -> None:
        async for number in self._numbers(_DANGLING):
            for parent, cookie in self._names_of(number):
                name = await self._remove(parent, cookie)
                self._records.lose(parent, "nothing is left of it", name)
        async for number in self._numbers("SELECT number FROM inodes WHERE is_directory"):
            await self._leave_one_name(number)
        async for number in self._numbers(_UNNAMED):
            await self._place_orphan(number)
        await self._break_loops()
        async for number in self._numbers("SELECT number FROM marks JOIN inodes USING (number)"):
            await self._label(number)
        await self._unlist_vanished()
        usage = self._records.draft.usage
        usage.inodes = usage.bytes = 0
        async for number in self._numbers("SELECT number FROM inodes"):
            usage.inodes += 1
            usage.bytes += (await self._recount(number)).allocated

    async def _numbers(self, query: str) -> AsyncIterator[int]:
        """Page by page, since the tables change meanwhile."""
        paged, last = f"SELECT * FROM ({query}) WHERE number > ? ORDER BY number LIMIT {_PAGE}", -1
        while rows := self._sql(paged, (last,)).fetchall():
            for (last,) in rows:
                yield last
            await self._records.job.spill(self._records.draft)

    def _names_of(self, child: int) -> list[tuple[int, int]]:
        return self._sql("SELECT parent, cookie FROM names WHERE child = ?", (child,)).fetchall()

    async def _name(self, parent: int, cookie: int) -> bytes:
        return parse_entry(await self._records.get(entry_key(parent, cookie)) or b"")[1]

    async def _remove(self, parent: int, cookie: int) -> bytes:
        name = await self._name(parent, cookie)
        self._records.put(key(parent, NAME) + name, None)
        self._records.put(entry_key(parent, cookie), None)
        self._sql("DELETE FROM names WHERE parent = ? AND cookie = ?", (parent, cookie))
        return name

    async def _add(self, parent: int, child: int, stem: bytes, suffix: bytes = b"") -> None:
        records = self._records
        for count in itertools.count():
            name = lost_found.with_suffix(stem, (b".%d" % count if count else b"") + suffix)
            if await records.get(key(parent, NAME) + name) is None:
                break
        directory = await records.existing(parent)
        directory.cookie = max(directory.cookie + 1, _FIRST_COOKIE)
        records.save(parent, directory)
        records.enter(parent, directory.cookie, child, name)
        self._sql("INSERT INTO names VALUES (?, ?, ?)", (parent, directory.cookie, child))

    async def _leave_one_name(self, number: int) -> None:
        names, allowed = self._names_of(number), number != ROOT
        if len(names) > allowed:
            parent = (await self._records.existing(number)).parent
            for place in sorted(names, key=lambda place: place[0] != parent)[allowed:]:
                await self._remove(*place)
                self._records.mended["second names of directories removed"] += 1

    async def _place_orphan(self, number: int) -> None:
        records, listing = self._records, unfinished_key(number)
        inode = await records.existing(number)
        empty = not self._sql("SELECT 1 FROM names WHERE parent = ?", (number,)).fetchone()
        listed = records.is_lost(listing) or await records.get(listing) is not None
        if number == ROOT or (empty and listed and not inode.links):
            return
        if empty and Mark.OLDER in records.marks(number) and not records.has_lost_names:
            await records.delete(number)  # every name is known, so it had been deleted
        else:
            await self._adopt(number)

    async def _adopt(self, number: int) -> None:
        former = self._former_names.get(number)
        name = b"%d-%s" % (number, former) if former else b"%d" % number
        await self._add(await self._folder(), number, name)
        self._records.mended["files and directories without a name put in /lost+found"] += 1

    async def _folder(self) -> int:
        if self._lost_found:
            return self._lost_found
        records = self._records
        entry = await records.get(key(ROOT, NAME) + lost_found.NAME)
        number = parse_name(entry)[0] if entry else 0
        if not (number and stat.S_ISDIR((await records.existing(number)).mode)):
            root, now = await records.existing(ROOT), records.draft.of.time
            number, mode = records.job.new_inode(), stat.S_IFDIR | 0o700
            records.save(number, Inode(mode, root.uid, root.gid, 2, 0, now, now, now, parent=ROOT))
            self._sql("INSERT INTO inodes VALUES (?, 1, 1)", (number,))
            await self._add(ROOT, number, lost_found.NAME)
        self._lost_found = number
        return number

    async def _break_loops(self) -> None:
        self._sql(_ROOT_BELOW, (ROOT,))
        astray = "SELECT number FROM inodes WHERE is_directory AND NOT rooted"
        async for number in self._numbers(astray):
            seen: set[int] = set()
            while number not in seen and (names := self._names_of(number)):
                seen.add(number)
                number = names[0][0]
            if number in seen:
                await self._remove(*self._names_of(number)[0])
                await self._adopt(number)

    async def _label(self, number: int) -> None:
        records, marks = self._records, self._records.marks(number)
        inode = await records.existing(number)
        if stat.S_ISDIR(inode.mode):
            what = "attributes and entries" if Mark.OLDER in marks else "entries"
            records.lose(number, f"some of its {what} are from an older state")
            if Mark.NAME_GUESSED not in marks:
                return
        suffix = DAMAGED if Mark.DAMAGED in marks else OLDER
        # A reader that has it open must get an error, and not zeros or older bytes.
        records.save(number, replace(inode, generation=inode.generation ^ 1))
        for parent, cookie in self._names_of(number):
            name = await self._remove(parent, cookie)
            await self._add(parent, number, name, suffix)
            kept = "what is left of it" if suffix == DAMAGED else "an older version"
            kept = "a directory that once had this name" if stat.S_ISDIR(inode.mode) else kept
            records.lose(
                parent, f"{kept} is kept under a name that ends in {suffix.decode()}", name
            )

    async def _unlist_vanished(self) -> None:
        """No writer would ever finish an inode of which nothing is left."""
        async for stored, _ in self._records.of_kind(0, UNFINISHED):
            if await self._records.inode(int.from_bytes(stored[9:])) is None:
                self._records.put(stored, None)
                self._records.mended["unfinished deletions completed"] += 1

    async def _recount(self, number: int) -> Inode:
        records = self._records
        old = await records.existing(number)
        inode, names = replace(old), self._names_of(number)
        inode.links = len(names)
        if stat.S_ISDIR(inode.mode) and (names or number == ROOT):
            inode.size, subdirectories = self._sql(
                "SELECT count(*), total(is_directory) FROM names JOIN inodes ON number = child "
                "WHERE parent = ?",
                (number,),
            ).fetchone()
            inode.links, inode.parent = 2 + int(subdirectories), names[0][0] if names else ROOT
        if inode != old:
            records.save(number, inode)
            records.mended[COUNTS] += (old.links, old.parent) != (inode.links, inode.parent)
        listing = b"" if inode.trimming or not inode.links else None
        if await records.get(unfinished_key(number)) != listing:
            records.put(unfinished_key(number), listing)
        return inode

    async def path(self, number: int) -> bytes:
        parts = []
        while names := self._names_of(number):
            parts.append(await self._name(*names[0]))
            number = names[0][0]
        return b"".join(b"/" + part for part in reversed(parts))
