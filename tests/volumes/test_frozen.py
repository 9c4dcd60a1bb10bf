"""A volume that a release wrote opens, whole, in every later one."""

import stat
import tarfile

import pytest
from msgspec.structs import replace

from keylessfs import schemes
from keylessfs.backends import Location, connect
from keylessfs.backends.memory import MemoryBackend
from keylessfs.fs.filesystem import open_filesystem
from keylessfs.fs.records import ROOT
from keylessfs.progress import silent
from keylessfs.store.anchor import FORMAT
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck import fork_rescue
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.snapshots import diff
from keylessfs.volume import catalog
from keylessfs.volume.history.repair_marks import RepairMarks
from keylessfs.volume.settings import Settings
from tests.fs.dedup.copies import cost
from tests.memory import get, put
from tests.volumes.sample import FORKED, HERE, MOMENT, NOISE, NOW, OWNER, PHRASE, THEN

ARCHIVES = sorted(HERE.glob("*.tar.xz"))


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.name)
def folders(request, tmp_path):
    with tarfile.open(request.param) as tar:
        # Debian 12's Python 3.11.2 has no filters yet.
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(tmp_path / request.param.name)
    return sorted((tmp_path / request.param.name).iterdir())


def opened(folders, **settings):
    backends = [connect(Location(str(folder), folder.name)) for folder in folders]
    keys = UserKeys(PHRASE if "password-hash" in folders[0].parent.name else None)
    return open_filesystem(backends, Settings(keys=keys, **settings))


async def described(fs, parent=ROOT, prefix=b""):
    found = {}
    async for name, number in fs.entries(parent):
        inode, path, content = await fs.stat(number), prefix + name, None
        if stat.S_ISDIR(inode.mode):
            found |= await described(fs, number, path + b"/")
        elif stat.S_ISREG(inode.mode):
            content = await get(fs, path)
        else:
            content = inode.target or inode.device
        xattrs = {x: await fs.get_xattr(number, x) for x in await fs.list_xattrs(number)}
        assert (inode.uid, inode.gid, inode.mtime) == (OWNER.uid, OWNER.gid, MOMENT)
        found[path] = inode.mode, inode.links, content, xattrs
    return found


def test_every_scheme_has_one_in_the_present_format():
    assert {HERE / f"format-{FORMAT}-{name}.tar.xz" for name in schemes.NAMES} <= set(ARCHIVES)


async def test_it_is_whole_and_a_threshold_gives_it_and_its_snapshot_back(folders):
    async with opened(folders) as fs:
        assert (await fsck.check(fs.volume)).outcome == CLEAN
        fewest = folders[-fs.volume.codec.threshold :]
    async with opened(fewest) as fs:
        assert await described(fs) == NOW
    async with opened(fewest, snapshot="then") as fs:
        assert await described(fs) == THEN


async def test_it_can_be_written_to(folders):
    async with opened(folders, write=True) as fs:
        assert await described(fs) == NOW
        await put(fs, b"new", b"content")
        await gc.collect(fs)
    async with opened(folders) as fs:
        assert await get(fs, b"new") == b"content"
        assert await get(fs, b"text") == NOW[b"text"][2]
        assert (await fsck.check(fs.volume)).outcome == CLEAN


@pytest.mark.parametrize("folders", [HERE / "format-1-compact-ancestry.tar.xz"], indirect=True)
async def test_a_fork_can_still_be_copied_out(folders):
    async with opened(folders, write=True) as fs:
        await fork_rescue.rescue(fs, silent)
        ((name, _),) = [x async for x in fs.entries((await fs.resolve(b"lost+found"))[0])]
        assert await get(fs, b"lost+found/%s/forked" % name) == FORKED


async def test_only_marked_snapshots_are_pruned_and_all_can_be_compared(folders):
    marked = ["2023-11-14T22:13:20Z"] * ("automatic" in folders[0].parent.name)
    async with opened(folders, write=True) as fs:
        fates = await snapshots.prune(fs.volume, {"last": 1})
        assert [each.name for each in fates if not each.kept_as] == marked
        changes = []
        await diff.diff(fs.volume, "then", None, changes.append)
    assert [each[:2] for each in changes] == [
        (b"/fifo", "removed"),
        (b"/journalled", "added"),
        (b"/text", "modified"),
    ]


@pytest.mark.parametrize("folders", [HERE / "format-1-compact-deduplication.tar.xz"], indirect=True)
async def test_its_index_and_seals_are_still_understood(folders):
    async with opened(folders, write=True) as fs:
        assert await cost(fs, b"copy", NOISE[:300]) == 0
        assert await get(fs, b"copy") == NOISE[:300]


@pytest.mark.parametrize("folders", [HERE / "format-1-compact-turns.tar.xz"], indirect=True)
async def test_a_claim_and_an_uploaded_pack_are_still_known(folders):
    async with opened(folders) as fs:
        assert {"claims", "uploads"} <= set(fs.volume.shape.write_features)
        number, inode = await fs.resolve(b"journalled")
        assert (await fs.run(fs.volume.claims.on, number)).holder.host == "frozen"
        ((_, extent),), _ = await fs.run(fs.extents.within, number, 0, inode.size)
        ref = (await fs.volume.pack(extent.pack)).ref
        assert (ref.id.number, ref.number) == (0, extent.pack) and extent.pack


@pytest.mark.parametrize("folders", [HERE / "format-1-compact-salvaged.tar.xz"], indirect=True)
async def test_a_salvage_stays_on_record_and_copies_of_a_pack_keep_their_order(folders):
    async with opened(folders) as fs:
        head, salvaged = fs.volume.chain[-1], fs.volume._state.history.commits[-1].lineage.salvaged
        assert (head.epoch, 0) < salvaged < (head.epoch, head.number)
        copy, *_ = [x.ref.id async for x in catalog.packs(fs.volume.catalog()) if x.kept]
    async with opened(folders, write=True) as fs:
        await put(fs, b"new", b"content")
    async with opened(folders) as fs:
        assert fs.volume._state.history.commits[-1].lineage.salvaged == salvaged
        for step, placed in (-1, True), (1, False):
            count = (int.from_bytes(copy.nonce[-6:]) + step).to_bytes(6)
            other = replace(copy, nonce=bytes(10) + count)
            assert await fs.volume._state.ancestry.places(other) == placed


@pytest.mark.parametrize("folders", [HERE / "format-1-compact-marks.tar.xz"], indirect=True)
async def test_the_marks_of_repair_and_replace_are_still_understood(folders):
    async with opened(folders) as fs:
        volume, head = fs.volume, fs.volume.chain[-1]
        marked = await RepairMarks(volume.store).look(head.epoch, volume.codec.layout)
        assert marked == {head.number}
        assert await volume.maintenance.is_successor(0, volume.shape.places[0])
        volume.roster.add(successor := Connection(MemoryBackend("new")))
        await volume.maintenance.heed_departures()
        assert volume.roster.membership.barred == {0: {successor.url}}
