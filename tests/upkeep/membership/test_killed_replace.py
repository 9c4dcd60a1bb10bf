"""A replace is killed as it switches the config, and machines go on with either config."""

import dataclasses
import random
from contextlib import suppress

import pytest
import trio

from keylessfs.backends import BackendError
from keylessfs.backends.memory import MemoryBackend
from keylessfs.backends.wrappers.faults import Faulty
from keylessfs.errors import Error
from keylessfs.store.connection import Connection
from keylessfs.upkeep.membership import replace, reshape
from keylessfs.volume.errors import Fenced, Revoked
from keylessfs.volume.maintenance import departures
from tests.files.commands.test_inbox import Box, file, to
from tests.files.parallel.puts import opened, sending
from tests.memory import Rig, put
from tests.turns.machines import Machine
from tests.upkeep.rigging import assert_holds, fill, run_fsck

DATA = random.Random(0).randbytes(300_000)


async def killed_replace(rig, new=None):
    """Of the first backend. Gives the backends of the new config."""
    new = new or Faulty(MemoryBackend("new"))

    def die():
        raise KeyboardInterrupt

    async with rig.open() as fs:
        with suppress(KeyboardInterrupt):
            await replace.replace(fs.volume, fs.volume.roster.conns[0], Connection(new), die)
    return [new, *rig.backends[1:]]


async def replace_with_no_refresh(rig, index, new, away=-1):
    """One backend is away meanwhile, and is then repaired."""
    rig.backends[away].down = True
    async with rig.open() as fs:
        old = fs.volume.roster.conns[index]
        await replace.replace(fs.volume, old, Connection(new), lambda: None)
    rig.backends[index] = new
    async with rig.open() as fs:
        assert await replace.retire(fs.volume, new.location.url)
    rig.backends[away].down = False
    await run_fsck(rig)


def by_another_name(backend):
    other = MemoryBackend(f"{backend.location.name} from afar")
    other.objects, other.folders = backend.backend.objects, backend.backend.folders
    return other


@pytest.mark.parametrize("story", ["another URL", "there and back", "there, back and there"])
async def test_no_write_counts_on_the_old_place(autojump_clock, story):
    rig = await Rig(3).create(threshold=2)
    first, second = rig.backends[0], Faulty(MemoryBackend("second"))
    for place in {"there and back": [second], "there, back and there": [second, first]}.get(
        story, ()
    ):
        await replace_with_no_refresh(rig, 0, place)
    await killed_replace(rig, first if rig.backends[0] is second else second)
    old = by_another_name(first) if story == "another URL" else rig.backends[0]
    async with rig.open([old, rig.backends[1]]) as fs:
        assert "has been replaced" in fs.volume.why_read_only


async def test_a_place_that_one_member_has_left_can_serve_another(autojump_clock):
    rig = await Rig().create()
    files, place = await fill(rig), rig.backends[0]
    await replace_with_no_refresh(rig, 0, Faulty(MemoryBackend("new")))
    place.backend.objects.clear()
    await replace_with_no_refresh(rig, 1, place)
    async with rig.open() as fs:
        await reshape.refresh(fs.volume)
    await assert_holds(rig, files, rig.backends[:3])


async def test_a_sender_with_the_old_config_is_told_that_its_put_failed(autojump_clock):
    box = await Box(count=12).create()
    present = await killed_replace(box)
    with pytest.raises(Error, match="has been replaced"):
        await box.send(to(b"sent"), *file())
    box.backends = present
    await box.send(to(b"sent"), *file())


async def test_an_upload_from_the_new_config_is_entered(autojump_clock):
    rig = await Rig(2).create(threshold=2)
    sender = Machine(rig, "sender")
    sender.backends = await killed_replace(rig)
    async with opened(sender) as writable, sending(writable.root, b"file", len(DATA)) as draft:
        await draft.write(0, DATA)
    await assert_holds(rig, {"/file": DATA}, sender.backends)


async def test_the_old_place_does_not_testify_that_a_commit_is_absent(autojump_clock):
    rig = await Rig(3).create(threshold=2)
    present = await killed_replace(rig)
    rig.backends[1].down = True
    async with rig.open(present) as fs:
        await put(fs, b"precious", DATA)
    rig.backends[1].down = False
    for write in False, True:
        async with rig.open(write=write) as fs:
            assert "has been replaced" in fs.volume.why_read_only
    await assert_holds(rig, {"/precious": DATA}, present)


async def test_writes_from_the_old_config_leave_the_new_place_its_last_state(autojump_clock):
    rig = await Rig(3).create(threshold=2)
    files = await fill(rig)
    present = await killed_replace(rig)
    for seed in 1, 2, 3:
        await fill(rig, seed, count=2)
    await assert_holds(rig, files, present[:2])


async def test_an_upload_that_needs_the_old_place_is_refused(autojump_clock):
    rig = await Rig(3).create(threshold=2)
    sender = Machine(rig, "sender")
    with pytest.raises(Revoked):
        async with opened(sender) as writable:
            sender.backends[-1].down = True
            async with sending(writable.root, b"file") as draft:
                await draft.write(0, DATA)
            await writable.root._batch._staging.finish()
            await killed_replace(rig)
            sender.reconnect()
            await trio.sleep(20)


@pytest.mark.parametrize("threshold", [2, 3])
@pytest.mark.parametrize("way_on", ["run again", "go back", "take back"])
async def test_the_old_config_undoes_nothing_and_has_a_way_on(autojump_clock, threshold, way_on):
    rig = await Rig(3).create(threshold=threshold)
    files = await fill(rig)
    present = await killed_replace(rig)
    with pytest.raises(Error, match="has been replaced"):
        async with rig.open() as fs:
            await reshape.refresh(fs.volume)
    before = present if way_on == "go back" else rig.backends
    after = present if way_on == "run again" else rig.backends
    async with rig.open(before) as fs:
        await replace.replace(
            fs.volume, fs.volume.roster.conns[0], Connection(after[0]), lambda: None
        )
    async with rig.open(after) as fs:
        assert await replace.retire(fs.volume, after[0].location.url) == []
    await assert_holds(rig, files, after[:threshold])


async def replace_first(rig, new, **how):
    async with rig.open(**how) as fs:
        await replace.replace(fs.volume, fs.volume.roster.conns[0], Connection(new), lambda: None)


async def put_without(rig, away, backends=None):
    away.down = True
    async with rig.open(backends) as fs:
        await put(fs, b"precious", DATA)
    away.down = False


async def test_replace_gives_up_no_commit_that_needs_the_old_backend(autojump_clock):
    rig, new = await Rig(3).create(threshold=2), MemoryBackend("new")
    await put_without(rig, rig.backends[2])
    rig.backends[0].down = True
    with pytest.raises(Error, match="would give it up"):
        await replace_first(rig, new)
    rig.backends[0].down = False
    await assert_holds(rig, {"/precious": DATA})
    rig.backends[0].down = True
    await replace_first(rig, new, accept_rollback=True)


async def test_a_refresh_that_was_taken_over_leaves_a_later_replace_its_marks(
    autojump_clock, monkeypatch
):
    rig, remove = await Rig(3).create(threshold=2), departures.remove

    async def after_a_sleep(volume):
        rig.settings = dataclasses.replace(rig.settings, steal=True)
        await killed_replace(rig)
        await remove(volume)

    monkeypatch.setattr(departures, "remove", after_a_sleep)
    with suppress(Fenced):
        async with rig.open() as fs:
            await reshape.refresh(fs.volume)
    async with rig.open(rig.backends[:2]) as fs:
        assert "has been replaced" in fs.volume.why_read_only


async def test_the_old_config_stays_outdated_after_a_refresh(autojump_clock):
    rig = await Rig(3).create(threshold=2)
    async with rig.open(await killed_replace(rig)) as fs:
        await reshape.refresh(fs.volume)
    with pytest.raises(Error, match="has left the volume already"):
        await replace_first(rig, MemoryBackend("another"))


@pytest.mark.parametrize("all_answer", [False, True])
async def test_no_move_is_taken_back_whose_new_place_may_hold_a_commit(autojump_clock, all_answer):
    rig = await Rig(3).create(threshold=2)
    present = await killed_replace(rig)
    await put_without(rig, rig.backends[2], present)
    rig.backends[1].down = not all_answer
    with pytest.raises(Error, match="the place that has succeeded"):
        await replace_first(rig, rig.backends[0])


@pytest.mark.parametrize("name", ["u", "v", "w", "x"])
async def test_a_move_counts_as_later_than_one_whose_marks_were_away(autojump_clock, name):
    rig = await Rig(3).create(threshold=2)
    await replace_with_no_refresh(rig, 0, Faulty(MemoryBackend(name)), away=1)
    await replace_with_no_refresh(rig, 0, Faulty(MemoryBackend("last")), away=2)
    async with rig.open() as fs:
        await reshape.refresh(fs.volume)
        assert len(fs.volume.roster.usable()) == 3


async def test_nor_if_a_backend_that_never_had_the_commit_is_away_too(autojump_clock):
    rig = await Rig().create()
    rig.settings = dataclasses.replace(rig.settings, write_quorum=3)
    rig.backends[3].down = True
    await put_without(rig, rig.backends[4])
    rig.backends[3].down, rig.backends[4].down, rig.backends[0].down = False, True, True
    with pytest.raises(Error, match="would give it up"):
        await replace_first(rig, MemoryBackend("new"))


@pytest.mark.parametrize("why", ["no write quorum", "past hope"])
async def test_where_replace_must_go_on_it_names_the_commit(autojump_clock, caplog, why):
    rig = await Rig(3).create(threshold=2)
    await put_without(rig, rig.backends[2])
    if why == "past hope":
        rig.disks[0].objects.clear()
    else:
        rig.backends[0].down = rig.backends[1].full = True
    await replace_first(rig, MemoryBackend("new"))
    assert "may be given up with b0" in caplog.text


async def test_nor_because_one_put_of_the_lease_has_failed(autojump_clock):
    rig = await Rig(3).create(threshold=2)
    await put_without(rig, rig.backends[2])
    rig.backends[0].down, flaky = True, rig.backends[1]

    async def fail_once(*_):
        del flaky.put
        raise BackendError("try again")

    flaky.put = fail_once
    with pytest.raises(Error, match="would give it up"):
        await replace_first(rig, MemoryBackend("new"))
