"""Data is uploaded with no turn, and gc neither takes it early nor keeps it for ever."""

import dataclasses

import pytest
import trio

from keylessfs.errors import Error
from keylessfs.fs.records import ROOT
from keylessfs.progress import silent
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Unavailable
from keylessfs.store.records import ANCHORS, DATA
from keylessfs.tasks import tasks
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import reshape, unproven
from keylessfs.volume.errors import Revoked
from keylessfs.volume.settings import Sizes
from tests.files.parallel.puts import NOISE, checked_files, opened, sending, writing
from tests.memory import Rig
from tests.turns.machines import Machine, put


async def test_a_tree_is_uploaded_while_another_has_the_turn(autojump_clock, rig, laptop, desktop):
    uploaded, done = trio.Event(), trio.Event()

    async def upload():
        async with writing(laptop, contended=False) as root:
            for path in (b"new/deep/one", b"new/two"):
                async with sending(root, path) as draft:
                    await draft.write(0, NOISE)
            uploaded.set()
        done.set()

    async with desktop.mounted() as shared, tasks() as nursery:
        with await shared.changing() as fs:
            nursery.start_soon(upload)
            await uploaded.wait()
            await trio.sleep(1)
            assert rig.stored() > len(NOISE)
            await gc.collect(fs)
        await done.wait()
    assert await checked_files(rig) == {b"new/deep/one": NOISE, b"new/two": NOISE}


async def test_a_put_that_was_alone_gives_way_in_the_middle_of_a_file(
    autojump_clock, rig, laptop, desktop
):
    async with (
        desktop.mounted() as shared,
        writing(laptop, contended=False) as root,
        sending(root, b"big") as draft,
    ):
        await draft.write(0, NOISE[:200_000])
        with trio.fail_after(3):
            await put(shared, b"small", b"in between")
        await draft.write(200_000, NOISE[200_000:])
    assert await checked_files(rig) == {b"big": NOISE, b"small": b"in between"}


async def test_uploaded_packs_are_repacked_and_collected_like_any_other(
    autojump_clock, rig, laptop
):
    files = {b"%d" % count: NOISE[count * 30_000 :][:30_000] for count in range(20)}
    async with writing(laptop) as root:
        for name, data in files.items():
            async with sending(root, name, len(data)) as draft:
                await draft.write(0, data)
    before, kept = rig.stored(), (b"0", b"12")
    async with rig.open() as fs:
        for name in files.keys() - kept:
            await fs.unlink(ROOT, name)
        collected = await gc.collect(fs)
    assert collected.dropped and collected.repacked + collected.merged and not collected.notes
    assert rig.stored() < before / 4
    assert await checked_files(rig) == {name: files[name] for name in kept}


async def after_a_week(machine):
    for _ in range(2):
        async with Rig.open(machine) as fs:
            await gc.collect(fs)
        await trio.sleep(8 * 86400)


async def by_force(machine):
    async with Rig.open(machine) as fs:
        await gc.collect(fs, purge=True, force=True)


async def by_refresh(machine):
    async with Rig.open(machine) as fs:
        await reshape.refresh(fs.volume, silent)


@pytest.mark.parametrize("revoke", [after_a_week, by_force, by_refresh])
async def test_an_upload_that_was_given_up_is_refused(autojump_clock, rig, laptop, desktop, revoke):
    with pytest.raises(Revoked, match="Run this again"):
        async with writing(laptop) as root, sending(root, b"file") as draft:
            await draft.write(0, NOISE)
            await trio.sleep(1)
            async with Rig.open(desktop) as fs:
                await fs.volume.maintenance.checkpoint()
            await revoke(desktop)
            if revoke is not by_refresh:
                assert rig.stored() < len(NOISE) / 2
    assert await checked_files(rig) == {}


async def test_a_backend_that_missed_an_upload_is_brought_up_to_date(autojump_clock):
    rig = await Rig(5).create()
    machine = Machine(rig, "laptop")
    async with writing(machine) as root, sending(root, b"file") as draft:
        machine.backends[0].down = True
        await draft.write(0, NOISE)
        await trio.sleep(1)
        assert not [name for name in rig.disks[0].objects if name.startswith(DATA)]
        machine.backends[0].down = False
        await trio.sleep(30)
    assert await checked_files(rig) == {b"file": NOISE}


async def test_of_two_writers_of_one_file_neither_gets_the_others_half(
    autojump_clock, rig, laptop, desktop
):
    async with writing(laptop, contended=False) as root:
        with pytest.raises(OSError, match="another writer replaced it"):
            async with sending(root, b"file") as draft:
                await draft.write(0, NOISE)
                async with writing(desktop) as theirs, sending(theirs, b"file", 6) as rival:
                    await rival.write(0, b"theirs")
                await trio.sleep(100)
    assert await checked_files(rig) == {b"file": b"theirs"}


async def test_progress_counts_what_is_uploaded_with_no_turn(autojump_clock, laptop):
    for backend in laptop.backends:
        backend.delay = 1
    async with opened(laptop) as writable:
        async with sending(writable.root, b"file") as draft:
            await draft.write(0, NOISE)
        before = await writable.upload()
        await writable.sync()
        after = await writable.upload()
    assert before.taken == len(NOISE) and before.left > 0
    assert after.taken >= before.taken and after.left == 0


async def test_a_backend_that_has_only_uploaded_shares_is_no_empty_place(autojump_clock):
    rig = await Rig(3, sizes=Sizes()).create()
    rig.settings = dataclasses.replace(rig.settings, deduplication=False)
    async with writing(Machine(rig, "laptop")) as root, sending(root, b"file") as draft:
        await draft.write(0, NOISE)
    used = rig.disks[0]
    await used.delete([name for name in used.objects if name.startswith(ANCHORS)])
    async with rig.open(rig.backends[1:], write=False) as fs:
        await unproven.require_unused(fs.volume, Connection(used), 0)
        with pytest.raises(Error, match="holds shares of this volume already"):
            await unproven.require_unused(fs.volume, Connection(used), 1)


async def test_a_file_that_fails_at_its_very_end_leaves_the_old_one(autojump_clock, rig, laptop):
    async with writing(laptop) as root, sending(root, b"file", 1000) as draft:
        await draft.write(0, NOISE[:1000])
    async with writing(laptop) as root:
        with pytest.raises(Unavailable):
            async with sending(root, b"file", 2000) as draft:
                await draft.write(0, NOISE[-2000:])
                await trio.sleep(90)  # so that the end of this file is the end of the batch
                laptop.cut_off()
        laptop.reconnect()
    assert await checked_files(rig) == {b"file": NOISE[:1000]}
