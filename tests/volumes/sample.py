"""What the frozen volumes hold. `python -m tests.volumes.sample` freezes those that are lacking.

A volume, once committed, is never made again: it stands for the users' own.
"""

import hashlib
import os
import stat
import struct
import tarfile
import tempfile
from pathlib import Path
from unittest.mock import patch

import trio

from keylessfs import schemes
from keylessfs.backends import Location, connect
from keylessfs.backends.memory import MemoryBackend
from keylessfs.fs.attributes import Change
from keylessfs.fs.extents import pack_data
from keylessfs.fs.filesystem import create_filesystem, open_filesystem
from keylessfs.fs.records import ROOT, Caller
from keylessfs.progress import silent
from keylessfs.store.anchor import FORMAT
from keylessfs.store.codec import UserKeys
from keylessfs.store.errors import Unreadable
from keylessfs.store.host import Host
from keylessfs.store.records import SALT_SIZE
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.fsck.mending import trees
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.inbox.unpacking import remove_tree
from keylessfs.volume.history.repair_marks import RepairMarks
from keylessfs.volume.holder import Holder, Process
from keylessfs.volume.maintenance import departures
from keylessfs.volume.settings import Settings, Sizes
from keylessfs.volume.turns.claims import Claim

HERE = Path(__file__).parent
SETTINGS = {
    "compact": (5, 3, {}),
    "perfect": (3, 2, {}),
    "binary": (7, None, {"code": "8,4,4"}),
    "sec": (3, 2, {}),
    "vandermonde": (3, None, {}),
    "safe": (3, None, {}),
    "svd": (3, 2, {}),
}
FORKED = b"only a fork holds this"
PHRASE = b"correct horse battery staple 123"
OWNER = Caller(1234, 5678)
MOMENT = 1_700_000_000_123_456_789
NOISE = hashlib.shake_256(b"frozen").digest(5000)
TEXT = b"to be kept for decades\n" * 20
ENTRIES = [(1, 6, -1), (2, 4, 42), (4, 4, -1), (16, 4, -1), (32, 0, -1)]
ACL = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in ENTRIES)

# path: (mode, links, content or target or device, extended attributes)
THEN = {
    b"folder": (stat.S_IFDIR | 0o2750, 2, None, {}),
    b"folder/noise": (stat.S_IFREG | 0o640, 2, NOISE[:300], {b"system.posix_acl_access": ACL}),
    b"linked": (stat.S_IFREG | 0o640, 2, NOISE[:300], {b"system.posix_acl_access": ACL}),
    b"text": (stat.S_IFREG | 0o4755, 1, TEXT, {b"user.note": b"\0kept\xff"}),
    b"sparse": (stat.S_IFREG | 0o644, 1, bytes(1 << 20) + b"end", {}),
    b"not utf-8 \xff": (stat.S_IFREG | 0o600, 1, b"", {}),
    b"symlink": (stat.S_IFLNK | 0o777, 1, b"folder/noise", {}),
    b"fifo": (stat.S_IFIFO | 0o644, 1, 0, {}),
    b"socket": (stat.S_IFSOCK | 0o644, 1, 0, {}),
    b"character": (stat.S_IFCHR | 0o644, 1, os.makedev(1, 3), {}),
    b"block": (stat.S_IFBLK | 0o644, 1, os.makedev(7, 0), {}),
}
NOW = {path: entry for path, entry in THEN.items() if path != b"fifo"} | {
    b"text": (stat.S_IFREG | 0o4755, 1, TEXT[:100] + b"changed" + TEXT[107:], THEN[b"text"][3]),
    b"journalled": (stat.S_IFREG | 0o644, 1, b"only a commit holds this", {}),
}


class Nobody(Process):
    def describe(self):
        return Holder("frozen", 1)


async def add(fs, path, entry):
    mode, _, content, xattrs = entry
    folder, _, name = path.rpartition(b"/")
    parent, _ = await fs.resolve(folder)
    device = content if isinstance(content, int) else 0
    target = content if stat.S_ISLNK(mode) else b""
    number, _ = await fs.create(parent, name, mode, OWNER, device, target)
    if stat.S_ISREG(mode):
        data = content.lstrip(b"\0")
        await fs.write(number, len(content) - len(data), data)
    for attribute, value in xattrs.items():
        await fs.set_xattr(number, attribute, value)
    await fs.change(number, Change(mode=mode))


async def fill(fs, automatic):
    """Ends as a crash would: with a journal, an orphan and a lease that was not handed back."""
    await add(fs, b"dead", (stat.S_IFREG | 0o644, 1, NOISE[300:], {}))
    for path, entry in THEN.items():
        if path == b"linked":
            await fs.link((await fs.resolve(b"folder/noise"))[0], ROOT, path)
        else:
            await add(fs, path, entry)
    await fs.unlink(ROOT, b"dead")
    await fs.reaper.drain()
    await snapshots.create(fs.volume, "then")
    for _ in range(automatic):
        await snapshots.create(fs.volume)
    assert (await gc.collect(fs)).repacked
    await fs.write((await fs.resolve(b"text"))[0], 100, b"changed")
    await add(fs, b"journalled", NOW[b"journalled"])
    await fs.open((await fs.resolve(b"fifo"))[0])
    await fs.unlink(ROOT, b"fifo")
    await fs.sync()


async def carry_changes(fs):
    """Make a checkpoint while no node below the root of the file tree can be read."""
    writer = fs.volume._state.writing()
    with patch.object(fs.volume.files.nodes, "load", side_effect=Unreadable("out of reach")):
        await writer.checkpoint()
    assert writer.last.roots and writer.last.files


async def leave_a_fork(disks, settings):
    """As a writer does that is taken over: with a last commit that the next one never saw."""
    async with open_filesystem(disks, settings) as fs:
        await fs.volume._state.writing().checkpoint()
        before = [dict(disk.objects) for disk in disks]
        await add(fs, b"forked", (stat.S_IFREG | 0o644, 1, FORKED, {}))
        await fs.sync()
        after = [dict(disk.objects) for disk in disks]
    for disk, objects in zip(disks, before, strict=True):
        disk.objects = objects
    return [{name: x for name, x in each.items() if name.startswith("commits")} for each in after]


async def fill_with_copies(fs):
    """The files are the same as ever, but their noise is shared with a deleted file."""
    await add(fs, b"original", (stat.S_IFREG | 0o644, 1, NOISE[:300], {}))
    await fs.open((await fs.resolve(b"original"))[0])
    await fs.unlink(ROOT, b"original")
    await fill(fs)


async def fill_in_turns(fs, automatic):
    """One file's bytes come from a parallel put, and a shared mount has it open for writing."""
    await fill(fs, automatic)
    await gc.collect(fs, force=True)
    (number, _), upload = await fs.resolve(b"journalled"), fs.volume.begin_upload()
    (extent,) = pack_data(upload, 0, memoryview(NOW[b"journalled"][2]))
    await upload.finish()
    extent.pack += await fs.volume.enter_upload(upload)
    fs.extents.enter(number, 0, [extent])
    fs.volume.claims.set(number, Claim(1, Nobody().describe()))
    await fs.sync()


async def fill_after_a_salvage(fs, automatic):
    """A file and its only pack are lost and given up. gc then stores a pack anew."""
    maintenance, writer = fs.volume.maintenance, fs.volume._state.writing()
    await add(fs, b"lost", (stat.S_IFREG | 0o644, 1, NOISE[::-1], {}))
    number = writer.packer.number
    writer.packer.seal()
    await maintenance.checkpoint()
    ref = (await fs.volume.pack(number)).ref
    for conn in fs.volume.roster.conns:
        await conn.delete(fs.volume.codec.names(ref.id))
    assert (await trees.mend(fs.volume, [number], silent, salvage=True)).given_up
    async for name, _ in fs.entries(ROOT):
        await remove_tree(fs, ROOT, name)
    await fill(fs, automatic)


async def fill_and_mark(fs, automatic):
    """A repair has marked the head, and a replace of the first backend was taken back."""
    await fill(fs, automatic)
    state = fs.volume._state
    await RepairMarks(state.store).post(state.chain[-1], state.codec.layout)
    for places in state.shape.places | {0: MemoryBackend("new").location.url}, state.shape.places:
        async with departures.announcing(state, state.roster.holders[0], places, 0):
            pass


async def freeze(name, archive, keys, forked=False, automatic=0, carrying=False, fill=fill):
    shares, threshold, options = SETTINGS[name]
    disks = [MemoryBackend(str(number)) for number in range(shares)]
    settings = Settings(
        write=True,
        steal=True,
        keys=keys,
        process=Nobody(),
        host=Host(now=lambda: MOMENT),
        sizes=Sizes(node=256),
    )
    await create_filesystem(
        disks, schemes.create(name, shares, threshold, options, keys.master), OWNER, settings
    )
    late = await leave_a_fork(disks, settings) if forked else [{}] * shares
    async with open_filesystem(disks, settings) as fs:
        await fill(fs, automatic)
        if carrying:
            await carry_changes(fs)
        stored = [disk.objects | commits for disk, commits in zip(disks, late, strict=True)]
    with tempfile.TemporaryDirectory() as folder, tarfile.open(archive, "x:xz") as tar:
        for number, objects in enumerate(stored):
            Path(folder, str(number)).mkdir()
            backend = connect(Location(f"{folder}/{number}", str(number)))
            await backend.prepare(sorted(disks[number].folders))
            for each, data in objects.items():
                await backend.put(each, data)
            tar.add(f"{folder}/{number}", str(number))


if __name__ == "__main__":
    for scheme in schemes.NAMES:
        if not (path := HERE / f"format-{FORMAT}-{scheme}.tar.xz").exists():
            trio.run(freeze, scheme, path, UserKeys())
    if not (path := HERE / f"format-{FORMAT}-sec-password-hash.tar.xz").exists():
        trio.run(freeze, "sec", path, UserKeys(PHRASE, salt=os.urandom(SALT_SIZE)))
    if not (path := HERE / f"format-{FORMAT}-compact-carried.tar.xz").exists():
        trio.run(freeze, "compact", path, UserKeys(), False, 0, True)
    if not (path := HERE / f"format-{FORMAT}-compact-ancestry.tar.xz").exists():
        trio.run(freeze, "compact", path, UserKeys(), True)
    if not (path := HERE / f"format-{FORMAT}-compact-automatic.tar.xz").exists():
        trio.run(freeze, "compact", path, UserKeys(), False, 2)
    if not (path := HERE / f"format-{FORMAT}-compact-deduplication.tar.xz").exists():
        trio.run(freeze, "compact", path, UserKeys(), False, 0, False, fill_with_copies)
    if not (path := HERE / f"format-{FORMAT}-compact-turns.tar.xz").exists():
        trio.run(freeze, "compact", path, UserKeys(), False, 0, False, fill_in_turns)
    if not (path := HERE / f"format-{FORMAT}-compact-salvaged.tar.xz").exists():
        trio.run(freeze, "compact", path, UserKeys(), False, 0, False, fill_after_a_salvage)
    if not (path := HERE / f"format-{FORMAT}-compact-marks.tar.xz").exists():
        trio.run(freeze, "compact", path, UserKeys(), False, 0, False, fill_and_mark)
