"""Two writers that build on one commit lose nothing, and the user is told."""

import copy
import dataclasses
import random
import stat
import time

import pytest
import trio

from keylessfs import schemes
from keylessfs.fs.attributes import Change
from keylessfs.fs.records import ROOT
from keylessfs.progress import silent
from keylessfs.store.codec import UserKeys
from keylessfs.store.host import Host
from keylessfs.upkeep import snapshots, status
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck import fork_rescue
from keylessfs.upkeep.fsck.report import CLEAN, DAMAGED
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import reshape
from keylessfs.volume.errors import Forked, RolledBack
from keylessfs.volume.maintenance import resharing
from tests.damage import within
from tests.memory import OWNER, Rig, get, put
from tests.upkeep.rigging import assert_holds, everything, fill, run_fsck

LARGE = random.Random(1).randbytes(300_000)


@pytest.fixture
async def rig():
    rig = await Rig().create()
    rig.files = await fill(rig, count=4)
    return rig


def replica(rig):
    other = Rig()
    other.settings = rig.settings
    for disk, original in zip(other.disks, rig.disks, strict=True):
        disk.objects, disk.folders = copy.copy(original.objects), set(original.folders)
    return other


def deliver(source, rig, folders=("commits", "data", "leases")):
    for disk, objects in zip(rig.disks, everything(source), strict=True):
        disk.objects |= {name: x for name, x in objects.items() if name.startswith(folders)}


async def overtake(rig, **settings):
    """Write twice, so that this side has the later epoch."""
    for name in b"winner", b"winner again":
        async with rig.open(**settings) as fs:
            await put(fs, name, name)


async def tree(fs, folder=ROOT, prefix=""):
    found = {}
    async for name, number in fs.entries(folder):
        path = f"{prefix}/{name.decode()}"
        if stat.S_ISDIR((await fs.stat(number)).mode):
            found |= await tree(fs, number, path)
        else:
            found[path] = await get(fs, path.encode())
    return found


async def rescued(fs):
    """By path below the fork's own folder."""
    found = (await tree(fs)).items()
    return {x.split("/", 3)[3]: data for x, data in found if x.startswith("/lost+found")}


async def repair(rig, **settings):
    async with rig.open(accept_fork=True, **settings) as fs:
        return await fork_rescue.rescue(fs, silent), await rescued(fs)


async def test_a_fork_is_reported_survives_gc_and_comes_to_lost_and_found(rig, autojump_clock):
    other = replica(rig)
    async with other.open() as fs:
        number = await put(fs, b"new", LARGE)
        await fs.link(number, ROOT, b"link")
        await fs.set_xattr(number, b"user.kept", b"yes")
        await fs.change(number, Change(mode=0o640, mtime=5))
        await fs.write((await fs.resolve(b"folder0/3"))[0], 10, b"changed")
        await fs.change((await fs.resolve(b"folder0/2"))[0], Change(size=7))
        await fs.rename(ROOT, b"folder0", ROOT, b"renamed")
        await put(fs, b"winner", b"winner")
    await overtake(rig)
    deliver(other, rig)
    async with rig.open() as fs:
        assert (await status.status(fs.volume)).state == "forked"
        assert (await fsck.check(fs.volume)).outcome == DAMAGED
        for name in b"1", b"3":
            await fs.unlink((await fs.resolve(b"folder0"))[0], name)
        await gc.collect(fs, purge=True, force=True)
        with pytest.raises(resharing.ForkInTheWay):
            await reshape.refresh(fs.volume)
    (result,), found = await repair(rig)
    old = rig.files["/folder0/3"]
    assert result.resolved and found == {
        "new": LARGE,
        "link": LARGE,
        "renamed/3": old[:10] + b"changed" + old[17:],
        "renamed/2": rig.files["/folder0/2"][:7],
    }
    async with rig.open() as fs:
        path = next(x for x in await tree(fs) if x.endswith("/new"))
        number, inode = await fs.resolve(path.encode())
        assert (inode.links, inode.mode, inode.mtime, inode.uid) == (2, 0o100640, 5, OWNER.uid)
        assert await fs.get_xattr(number, b"user.kept") == b"yes"
        assert not (await gc.collect(fs)).notes
        assert (await fsck.check(fs.volume)).outcome == CLEAN
        assert (await status.status(fs.volume)).state == "healthy"


async def test_what_only_a_snapshot_of_the_fork_has_is_copied_too(rig, autojump_clock):
    other = replica(rig)
    async with other.open() as fs:
        await put(fs, b"file", LARGE)
        await snapshots.create(fs.volume, "then")
        await fs.unlink(ROOT, b"file")
    await overtake(rig)
    deliver(other, rig)
    assert (await repair(rig))[1] == {"then/file": LARGE}


@pytest.mark.parametrize("fork_deletes_too", [False, True])
async def test_what_a_forks_snapshot_kept_is_copied_once_the_volume_lacks_it(
    rig, autojump_clock, fork_deletes_too
):
    other = replica(rig)
    async with other.open() as fs:
        await snapshots.create(fs.volume, "first")
        await snapshots.create(fs.volume, "second")
        if fork_deletes_too:
            await fs.unlink((await fs.resolve(b"folder0"))[0], b"1")
    async with rig.open() as fs:
        folder, _ = await fs.resolve(b"folder0")
        await fs.unlink(folder, b"1")
        await fs.write((await fs.resolve(b"folder0/2"))[0], 10, b"changed")
        await fs.rename(folder, b"3", ROOT, b"moved")
    await overtake(rig)
    deliver(other, rig)
    (result,), found = await repair(rig)
    assert found == {f"first{path}": rig.files[path] for path in ("/folder0/1", "/folder0/2")}
    assert result.resolved and "2 snapshots" in result.text


async def test_a_snapshot_counts_as_the_forks_if_only_its_last_commit_is_late(rig, autojump_clock):
    other = replica(rig)
    async with other.open() as fs:
        await snapshots.create(fs.volume, "first")
        deliver(other, rig)
        for disk in rig.disks:
            del disk.objects[max(within(disk.objects, "commits"), key=fs.volume.store.secret.parse)]
    async with rig.open(steal=True) as fs:
        await fs.unlink((await fs.resolve(b"folder0"))[0], b"1")
    await overtake(rig)
    deliver(other, rig)
    (result,), found = await repair(rig)
    assert found == {"first/folder0/1": rig.files["/folder0/1"]}
    assert result.resolved and "1 snapshot" in result.text


async def test_attributes_that_a_fork_gave_the_top_directory_are_copied(rig, autojump_clock):
    other = replica(rig)
    async with other.open() as fs:
        await fs.set_xattr(ROOT, b"user.kept", b"yes")
    await overtake(rig)
    deliver(other, rig)
    await repair(rig)
    async with rig.open() as fs:
        ((_, top),) = [x async for x in fs.entries((await fs.resolve(b"lost+found"))[0])]
        assert await fs.get_xattr(top, b"user.kept") == b"yes"


@pytest.mark.parametrize("only_in_a_snapshot", [False, True])
async def test_what_a_fork_brought_back_from_a_snapshot_is_copied(
    rig, autojump_clock, only_in_a_snapshot
):
    async with rig.open() as fs:
        await put(fs, b"file", LARGE)
        await snapshots.create(fs.volume, "old")
        await fs.unlink(ROOT, b"file")
    other = replica(rig)
    async with other.open() as fs:
        kept = await fs.volume.maintenance.restore_snapshot("old")
        await fs.volume.maintenance.delete_snapshot(kept)
    if only_in_a_snapshot:
        async with other.open() as fs:
            await snapshots.create(fs.volume, "new")
            await fs.unlink(ROOT, b"file")
    await overtake(rig)
    async with rig.open() as fs:
        await fs.volume.maintenance.delete_snapshot("old")
    deliver(other, rig)
    (result,), found = await repair(rig)
    assert result.resolved and found == {"new/file" if only_in_a_snapshot else "file": LARGE}


async def test_packs_that_arrive_before_their_commit_are_not_collected(rig, autojump_clock):
    other = replica(rig)
    async with other.open() as fs:
        await put(fs, b"new", LARGE)
    await overtake(rig)
    deliver(other, rig, ("data",))
    async with rig.open() as fs:
        await gc.collect(fs)
    deliver(other, rig, ("commits",))
    assert (await repair(rig))[1] == {"new": LARGE}


async def test_a_fork_whose_packs_are_still_on_their_way_is_kept(rig, autojump_clock):
    other = replica(rig)
    async with other.open() as fs:
        await put(fs, b"new", LARGE)
    await overtake(rig)
    deliver(other, rig, ("commits", "leases"))
    assert not (await repair(rig))[0][0].resolved
    deliver(other, rig)
    (result,), found = await repair(rig)
    assert result.resolved and found["new"] == LARGE


async def test_a_writer_that_goes_on_after_another_built_on_it_loses_nothing(rig, autojump_clock):
    async with rig.open() as fs:
        await put(fs, b"shared", b"both")
        await fs.sync()
        other = replica(rig)
        await put(fs, b"new", LARGE)
    await overtake(other, steal=True)
    deliver(rig, other, ("data",))
    async with other.open() as fs:
        await gc.collect(fs)
    deliver(rig, other)
    assert (await repair(other))[1] == {"new": LARGE}


async def test_a_last_attempt_of_a_fenced_writer_is_mentioned_and_raises_no_alarm(
    rig, autojump_clock
):
    async with rig.open() as fs:
        await fs.volume._state.writer.checkpoint()
        other = replica(rig)
        await put(fs, b"late", b"unacknowledged")
        await fs.sync()
        late = replica(rig)
    await overtake(other, steal=True)
    deliver(late, other, ("commits",))
    async with other.open() as fs:
        found, report = await status.status(fs.volume), await fsck.check(fs.volume)
    assert (found.state, report.outcome) == ("healthy", CLEAN)
    assert [fork.acknowledged for fork in found.forks] == [False]


async def test_the_machine_whose_side_lost_is_refused_until_it_is_repaired(
    rig, tmp_path, autojump_clock
):
    other, third = replica(rig), tmp_path / "third"
    async with rig.open(notes=tmp_path) as fs:
        await put(fs, b"new", LARGE)
    async with rig.open(notes=third, write=False):
        pass
    await overtake(other)
    deliver(other, rig)
    for notes in tmp_path, third:
        with pytest.raises(Forked, match="fsck --repair"):
            async with rig.open(notes=notes, write=False):
                pass
    await repair(rig, notes=tmp_path)
    async with rig.open(notes=third, write=False) as fs:
        assert await rescued(fs) == {"new": LARGE}


async def test_a_repair_that_is_killed_anywhere_is_finished_by_the_next(rig, autojump_clock):
    other = replica(rig)
    async with other.open() as fs:
        for name in b"one", b"two":
            await put(fs, name, LARGE + name)
    await overtake(rig)
    deliver(other, rig)
    for backend in rig.backends:
        backend.delay = 0.5
    for seconds in range(3, 60, 2):
        with trio.move_on_after(seconds):
            await repair(rig, steal=True)
    assert (await repair(rig, steal=True))[1] == {"one": LARGE + b"one", "two": LARGE + b"two"}


async def test_a_rollback_is_noticed_though_another_machine_has_written_on_it(
    rig, tmp_path, autojump_clock
):
    backup = replica(rig)
    async with rig.open(notes=tmp_path) as fs:
        await put(fs, b"file", b"version 2")
    await overtake(backup)
    with pytest.raises(RolledBack, match="--accept-rollback"):
        async with backup.open(notes=tmp_path, write=False):
            pass
    async with backup.open(notes=tmp_path, accept_rollback=True):
        pass
    async with backup.open(notes=tmp_path) as fs:
        assert await get(fs, b"winner") == b"winner"


async def test_fsck_names_the_way_on_after_a_refresh_on_the_other_side(rig, autojump_clock):
    other = replica(rig)
    async with other.open() as fs:
        await reshape.refresh(fs.volume)
    for _ in range(2):
        async with rig.open() as fs:
            await fs.volume.maintenance.checkpoint()
    for disk in rig.disks:
        disk.objects = {x: data for x, data in disk.objects.items() if "anchors" not in x}
    deliver(other, rig, ("anchors", "commits", "data", "leases"))
    report, _ = await run_fsck(rig)
    assert any("run `keylessfs refresh`" in text for text in report.problems)
    async with rig.open() as fs:
        await reshape.refresh(fs.volume)
    assert (await run_fsck(rig))[0].outcome == CLEAN
    await assert_holds(rig, rig.files, rig.backends[2:])


async def test_a_rollback_can_be_accepted_with_too_few_backends_to_write(
    rig, tmp_path, autojump_clock
):
    files, backup = await fill(rig, seed=1, count=2), replica(rig)
    async with rig.open(notes=tmp_path) as fs:
        await put(fs, b"file", b"version 2")
    backup.disks[3].objects, backup.disks[4].objects = {}, {}
    backup.settings = dataclasses.replace(backup.settings, notes=tmp_path)
    async with backup.open(write=False, accept_rollback=True):
        pass
    with pytest.raises(RolledBack):  # that was only a look
        await run_fsck(backup)
    async with backup.open(accept_rollback=True) as fs:
        assert not fs.volume.writable
    await run_fsck(backup)
    async with backup.open() as fs:
        await put(fs, b"later", b"data")
    await assert_holds(backup, files | {"/later": b"data"}, backup.backends[2:])


async def test_a_reader_that_falls_back_on_a_fenced_commit_later_sees_no_rollback(
    rig, tmp_path, autojump_clock
):
    fenced = replica(rig)
    async with fenced.open() as fs:
        await put(fs, b"never acknowledged", b"data")
    await overtake(rig)
    for disk, real in zip(fenced.disks, rig.disks, strict=True):
        disk.objects |= {name: b"being pruned" for name in real.objects if "commits" in name}
    async with fenced.open(notes=tmp_path, write=False) as fs:
        assert await get(fs, b"never acknowledged") and fs.volume.doubts
    async with rig.open(notes=tmp_path) as fs:
        assert await get(fs, b"winner") == b"winner"


async def test_a_reader_does_not_follow_onto_another_history(rig, autojump_clock):
    other = replica(rig)
    async with rig.open() as fs:
        await put(fs, b"seen", b"data")
    async with rig.open(write=False) as reader:
        await overtake(other)
        deliver(other, rig)
        await trio.sleep(60)
        assert await get(reader, b"seen") == b"data"


async def test_a_rescued_fork_that_goes_on_and_wins_costs_the_other_side_nothing(
    rig, autojump_clock
):
    other = replica(rig)
    await overtake(rig)
    async with other.open() as fs:
        for count in range(5):
            await put(fs, b"new%d" % count, LARGE)
    deliver(other, rig)
    await repair(rig)
    for count in range(5):
        async with other.open() as fs:
            await put(fs, b"later%d" % count, b"data")
    deliver(other, rig)
    (result,), found = await repair(rig)
    assert result.resolved and {"winner", "winner again"} <= found.keys()


async def test_what_was_changed_during_the_last_shared_commit_is_copied(rig, autojump_clock):
    async with rig.open() as fs:
        number = await put(fs, b"file", b"before")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(fs.volume._state.writer.checkpoint)
            while not fs.volume._state.writer.lock.locked():
                await trio.lowlevel.checkpoint()
            for _ in range(2):
                await trio.lowlevel.checkpoint()
            await fs.write(number, 0, b"during")
        other = replica(rig)
    await overtake(other, steal=True)
    async with other.open(write=False) as fs:
        assert await get(fs, b"file") == b"before"
    deliver(rig, other)
    assert (await repair(other))[1] == {"file": b"during"}


async def test_a_fork_that_arrives_after_a_reshape_is_mentioned(rig, autojump_clock):
    other = replica(rig)
    async with other.open() as fs:
        await put(fs, b"new", LARGE)
    await overtake(rig)
    async with rig.open() as fs:
        await reshape.reshape(fs.volume, schemes.create("compact", 5, 4, {}), UserKeys())
    deliver(other, rig)
    async with rig.open() as fs:
        results = await status.status(fs.volume), await fsck.check(fs.volume), await gc.collect(fs)
    for result in results:
        assert any("stored by another writer" in note for note in result.notes)


async def test_a_side_whose_old_data_the_other_has_collected_is_not_the_one_to_go_on(
    rig, autojump_clock
):
    other, before = replica(rig), everything(rig)
    async with other.open() as fs:
        await fs.unlink((await fs.resolve(b"folder0"))[0], b"2")
        assert (await gc.collect(fs, waste=0)).repacked
    for _ in range(2):
        async with rig.open() as fs:
            await fs.write((await fs.resolve(b"folder0/3"))[0], 0, b"changed")
    for disk, old, kept in zip(rig.disks, before, everything(other), strict=True):
        disk.objects = {x: data for x, data in disk.objects.items() if x in kept or x not in old}
    deliver(other, rig)
    async with rig.open() as fs:
        assert not fs.volume.writable and await get(fs, b"folder0/1") == rig.files["/folder0/1"]
    (result,), found = await repair(rig, accept_rollback=True)
    assert result.resolved and found == {"folder0/3": b"changed" + rig.files["/folder0/3"][7:]}


async def test_a_side_that_has_lost_its_ancestry_does_not_hide_the_whole_one(rig, autojump_clock):
    for _ in range(30):  # so that the ancestry outgrows the catalog's root
        async with rig.open() as fs:
            await put(fs, b"passing", b"x")
            await fs.unlink(ROOT, b"passing")
    other, before = replica(rig), everything(rig)
    await overtake(rig)
    async with other.open() as fs:
        await put(fs, b"new", LARGE)
        for _ in range(6):
            await fs.volume.maintenance.checkpoint()
    for disk, old in zip(rig.disks, before, strict=True):
        ours = [x for x in disk.objects if x.startswith("data") and x not in old]
        disk.objects = {x: data for x, data in disk.objects.items() if x not in ours}
    deliver(other, rig)
    async with rig.open(write=False) as fs:
        assert await get(fs, b"new") == LARGE


async def test_changes_are_found_though_the_forks_clock_is_behind(rig, autojump_clock):
    other = replica(rig)
    behind = Host(threads=None, now=lambda: time.time_ns() - 3600 * 10**9)
    async with other.open(host=behind) as fs:
        await fs.change((await fs.resolve(b"folder0/2"))[0], Change(size=7))
        await fs.set_xattr((await fs.resolve(b"folder0"))[0], b"user.new", b"yes")
    await overtake(rig)
    deliver(other, rig)
    assert (await repair(rig))[1] == {"folder0/2": rig.files["/folder0/2"][:7]}
    async with rig.open() as fs:
        folder = next(x for x in await tree(fs) if x.startswith("/lost")).rpartition("/")[0]
        assert await fs.get_xattr((await fs.resolve(folder.encode()))[0], b"user.new") == b"yes"


@pytest.mark.parametrize("collected", [False, True])
async def test_what_a_writer_delivers_after_weeks_gets_a_week_of_its_own(rig, collected):
    laptop = replica(rig)
    later = Host(threads=None, now=lambda: time.time_ns() + 8 * 86400 * 10**9)
    async with laptop.open() as away:
        await put(away, b"scratch", LARGE)
        await away.sync()
        deliver(laptop, rig, "data")  # and then it goes offline
        await overtake(rig)
        async with rig.open() as fs:
            await gc.collect(fs)
        await away.unlink(ROOT, b"scratch")
        async with rig.open(host=later) as fs:
            await (gc.collect(fs) if collected else put(fs, b"more", b"data"))
        before = everything(laptop)
        await put(away, b"offline", LARGE[::-1])
    # Its first backend's folder is synced first, and the other side's deletions are synced too.
    late = {x: data for x, data in laptop.disks[0].objects.items() if x not in before[0]}
    rig.disks[0].objects |= late
    async with rig.open(host=later) as fs:
        await (gc.collect(fs) if collected else fs.volume.maintenance.checkpoint())
        await fs.volume.maintenance.checkpoint()
    assert not {x for x in late if not x.startswith("leases")} - rig.disks[0].objects.keys()


async def test_a_fork_that_goes_on_after_its_rescue_is_not_given_the_volumes_bytes(
    rig, autojump_clock
):
    other, size = replica(rig), 1_000_000
    theirs, ours = (random.Random(seed).randbytes(size) for seed in (2, 3))
    async with other.open() as away:
        number = await put(away, b"log", theirs)
        await away.volume.maintenance.checkpoint()
        await overtake(rig)
        async with rig.open() as fs:
            await put(fs, b"ours", ours)
        deliver(other, rig)
        await repair(rig)
        async with rig.open() as fs:
            await gc.collect(fs)
        delivered = everything(other)
        await away.write(number, size, b"more")
    for disk, old, new in zip(rig.disks, delivered, everything(other), strict=True):
        disk.objects |= {name: data for name, data in new.items() if name not in old}
    await repair(rig)
    async with rig.open() as fs:
        copies = {path: data for path, data in (await tree(fs)).items() if "/fork-" in path}
    assert theirs in copies.values() and len(copies) == 2
    for path, data in copies.items():
        holes = {0} if path.endswith(".incomplete") else set()
        assert {x for x, y in zip(data, theirs + b"more", strict=False) if x != y} <= holes


async def test_a_forks_journal_is_not_dropped_because_the_nodes_below_it_were_collected(
    rig, autojump_clock
):
    await fill(rig, seed=1, count=30)
    other, before = replica(rig), everything(rig)
    async with other.open() as away:
        await away.volume.maintenance.checkpoint()
        await put(away, b"new", b"acknowledged")
        await away.sync()
        late = everything(other)
    await overtake(rig)
    async with rig.open() as fs:
        await gc.collect(fs, purge=True)
    for disk, old, new in zip(rig.disks, before, late, strict=True):
        disk.objects |= {name: data for name, data in new.items() if name not in old}
    (result,), _ = await repair(rig)
    assert not result.resolved
    for disk, old, new in zip(rig.disks, late, everything(other), strict=True):
        disk.objects |= {name: data for name, data in new.items() if name not in old}
    (result,), found = await repair(rig)
    assert result.resolved and b"acknowledged" in found.values()


async def test_salvage_copies_what_a_forks_journal_has_above_nodes_that_were_collected(
    rig, autojump_clock
):
    files = await fill(rig, seed=1, count=30)
    other, before = replica(rig), everything(rig)
    async with other.open() as away:
        await away.volume.maintenance.checkpoint()
        numbers = [(await away.resolve(b"folder1/%d" % x))[0] for x in (3, 20)]
        await away.change(numbers[0], Change(size=0))
        await away.write(numbers[0], 0, b"written anew")
        await away.write(numbers[1], len(files["/folder1/20"]), b"appended")
        await put(away, b"new", b"acknowledged")
        await away.sync()
        late = everything(other)
    await overtake(rig)
    async with rig.open() as fs:
        for path in files:
            await fs.change((await fs.resolve(path.encode()))[0], Change(mode=0o600))
        await gc.collect(fs, purge=True)
    for disk, old, new in zip(rig.disks, before, late, strict=True):
        disk.objects |= {name: data for name, data in new.items() if name not in old}
    async with rig.open(accept_fork=True) as fs:
        (result,) = await fork_rescue.rescue(fs, silent, give_up=True)
        found = await rescued(fs)
    (partial,) = [found.pop(path) for path in list(found) if path.endswith(".incomplete")]
    assert result.resolved and sorted(found.values()) == [b"acknowledged", b"written anew"]
    assert found["new"] == b"acknowledged"
    assert partial == bytes(len(files["/folder1/20"])) + b"appended"


async def copy_in_part(rig):
    """Repair a fork whose packs have not arrived. Gives that side, and the copy's path."""
    other, before = replica(rig), everything(rig)
    async with other.open() as away:
        await put(away, b"file", LARGE)
    await overtake(rig)
    deliver(other, rig)
    for disk, old in zip(rig.disks, before, strict=True):
        for name, share in list(disk.objects.items()):
            if name not in old and len(share) > 30_000:
                del disk.objects[name]
    (result,), _ = await repair(rig)
    assert not result.resolved
    async with rig.open(accept_fork=True) as fs:
        (path,) = [x for x in await tree(fs) if x.endswith(".incomplete")]
    return other, path.encode()


async def test_the_whole_file_is_added_though_its_incomplete_copy_was_given_its_name(
    rig, autojump_clock
):
    other, path = await copy_in_part(rig)
    async with rig.open(accept_fork=True) as fs:
        parent, _, name = path.rpartition(b"/")
        folder, _ = await fs.resolve(parent)
        await fs.rename(folder, name, folder, b"file")
    deliver(other, rig)
    (result,), found = await repair(rig)
    assert result.resolved
    assert {name: x == LARGE for name, x in found.items()} == {"file": False, "file.1": True}


async def test_repair_keeps_what_was_written_to_an_incomplete_copy(rig, autojump_clock):
    _, path = await copy_in_part(rig)
    async with rig.open(accept_fork=True) as fs:
        await fs.write((await fs.resolve(path))[0], 0, b"mended by hand")
    await repair(rig)
    _, found = await repair(rig)
    assert sorted(x.startswith(b"mended by hand") for x in found.values()) == [False, True]
