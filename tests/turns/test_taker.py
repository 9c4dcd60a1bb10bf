"""Machines take turns: fairly, cheaply, and whatever becomes of one of them."""

import dataclasses
import errno
import itertools
import random
from collections import Counter
from contextlib import AsyncExitStack, suppress

import pytest
import trio

from keylessfs import schemes
from keylessfs.backends.memory import MemoryBackend
from keylessfs.backends.wrappers.faults import Faulty
from keylessfs.errors import Error
from keylessfs.fs.records import ROOT
from keylessfs.store.connection import Connection
from keylessfs.store.errors import Unavailable
from keylessfs.tasks import tasks
from keylessfs.upkeep import status
from keylessfs.upkeep.background import open_tended
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import replace, reshape
from keylessfs.volume import state
from keylessfs.volume.errors import Busy, GiveWay, NoTurn
from tests import memory
from tests.fs.dedup import copies
from tests.simulation.ledger import files_in
from tests.turns.machines import Machine, get, put
from tests.upkeep.rigging import assert_holds


async def test_a_change_is_made_on_the_newest_state_and_shows_elsewhere(
    autojump_clock, laptop, desktop
):
    async with laptop.mounted() as one, desktop.mounted() as other:
        await put(one, b"lock", b"mine")
        with pytest.raises(FileExistsError):
            await put(other, b"lock", b"no, mine")
        await put(other, b"news", b"from the desktop")
        await trio.sleep(desktop.settings.commit_interval + laptop.settings.poll_interval)
        assert await get(one, b"news") == b"from the desktop"


async def test_busy_machines_get_their_turns_in_order(autojump_clock, rig):
    order = []

    async def work(name):
        async with Machine(rig, name).mounted() as shared:
            for count in range(80):
                await put(shared, b"%s%d" % (name.encode(), count), b"")
                order.append((name, shared.serial))
                await trio.sleep(0.04)

    async with trio.open_nursery() as nursery:
        for name in "abc":
            nursery.start_soon(work, name)
    turns = [name for name, _ in dict.fromkeys(order)]
    assert min(Counter(turns).values()) >= 2
    assert set(turns[:4]) == set("abc") == set(turns[3:6])


async def test_an_idle_mount_makes_no_requests(autojump_clock, laptop):
    async with laptop.mounted() as shared:
        await put(shared, b"file", b"content")
        await trio.sleep(10)
        before = laptop.requests()
        await trio.sleep(86400)
        assert laptop.requests() == before > 0


@pytest.mark.parametrize("skew", [-86400, 86400])
async def test_a_live_turn_is_waited_for_whatever_the_clocks_say(autojump_clock, rig, laptop, skew):
    other = Machine(rig, "other", skew=skew)

    async def barge_in():
        async with other.mounted() as shared:
            await put(shared, b"late", b"")

    async with laptop.mounted() as shared, trio.open_nursery() as nursery:
        with await shared.changing() as fs:
            nursery.start_soon(barge_in)
            await trio.sleep(100)
            async with rig.open(write=False) as reader:
                found = await status.status(reader.volume)
            await memory.put(fs, b"file", b"content")
            await fs.sync()
    assert (found.turn, found.queue) == ("process 1 on laptop", ["process 1 on other"])
    assert not shared.losses


async def test_a_wait_for_a_turn_ends_with_the_patience(autojump_clock, laptop, desktop):
    async with laptop.mounted() as one, desktop.mounted() as other:
        with await one.changing(), pytest.raises(NoTurn, match="process 1 on laptop"):
            await put(other, b"file", b"")


async def test_a_dead_machine_is_passed_even_with_no_patience(autojump_clock, laptop, desktop):
    desktop.settings = dataclasses.replace(desktop.settings, patience=0)
    with trio.CancelScope() as crash:
        async with laptop.mounted() as shared:
            await put(shared, b"file", b"")
            crash.cancel()
            await trio.sleep(1)
    with trio.fail_after(60):
        async with desktop.mounted() as shared:
            await put(shared, b"more", b"")


async def test_one_who_died_in_the_queue_is_passed(autojump_clock, rig, laptop, desktop):
    dying = Machine(rig, "dying")

    async def join_the_queue():
        async with dying.mounted():
            raise AssertionError("it came out of turn")

    async with laptop.mounted() as one, desktop.mounted() as other:
        with await one.changing():
            async with tasks() as nursery:
                nursery.start_soon(join_the_queue)
                await trio.sleep(2)
                dying.cut_off()
            async with rig.open(write=False) as reader:
                assert (await status.status(reader.volume)).queue == ["process 1 on dying"]
        with trio.fail_after(10):
            await put(other, b"file", b"")


@pytest.mark.parametrize("luck", range(40))
async def test_those_behind_a_dead_machine_do_not_block_each_other(
    autojump_clock, rig, laptop, luck
):
    dying, waiting = Machine(rig, "dying"), [Machine(rig, name) for name in "abc"]

    async def join_the_queue():
        async with dying.mounted():
            raise AssertionError("it came out of turn")

    async with AsyncExitStack() as stack:
        one, *others = [await stack.enter_async_context(x.mounted()) for x in (laptop, *waiting)]
        for machine in waiting:
            machine.backends[2].delay = 0.6 + luck / 50
        with trio.fail_after(150):
            async with trio.open_nursery() as writers:
                with await one.changing():
                    async with tasks() as nursery:
                        nursery.start_soon(join_the_queue)
                        await trio.sleep(2)
                        dying.cut_off()
                    for machine, other in zip(waiting, others, strict=True):
                        writers.start_soon(put, other, machine.name.encode(), b"")
                    await trio.sleep(20)


@pytest.mark.parametrize("collected", [False, True])
async def test_a_sleeper_is_passed_and_its_changes_go_to_lost_and_found(
    autojump_clock, rig, laptop, desktop, collected
):
    noise = random.Random(1).randbytes(300_000)
    async with laptop.mounted() as one, desktop.mounted() as other:
        for count in range(60):
            await put(other, b"old%d" % count, b"old")
        await put(one, b"stored", b"in time")
        await one.sync()
        laptop.cut_off()
        await put(one, b"unsaved", noise)
        with trio.fail_after(60):
            await put(other, b"theirs", b"meanwhile")
        if collected:
            with await other.changing() as fs:
                for count in range(60):
                    await fs.unlink(ROOT, b"old%d" % count)
                await gc.collect(fs)
        laptop.reconnect()
        await trio.sleep(60)
        with pytest.raises(OSError) as refused:
            await one.fsync(one.losses)
        assert refused.value.errno == errno.EIO
        await put(one, b"afterwards", b"it carries on")
        await one.fsync(one.losses)
    async with rig.open(write=False) as fs:
        files = await files_in(fs)
        assert (await fsck.check(fs.volume)).outcome == CLEAN
    (rescued,) = [path for path in files if path.startswith(b"lost+found/turn-")]
    assert rescued.endswith(b"/unsaved") and files[rescued] == noise
    assert {b"stored", b"theirs", b"afterwards"} <= files.keys() and b"unsaved" not in files


async def test_an_exclusive_mount_waits_for_a_turn_and_then_keeps_the_others_out(
    autojump_clock, laptop, desktop
):
    async with laptop.mounted() as shared:
        await put(shared, b"file", b"content")
        async with memory.Rig.open(desktop, opener=open_tended) as fs:
            assert await memory.get(fs, b"file") == b"content"
            with trio.fail_after(5), pytest.raises(Busy, match="process 1 on desktop"):
                await put(shared, b"more", b"")
        await put(shared, b"more", b"")


async def test_an_exclusive_mount_does_not_cut_a_command_short(autojump_clock, laptop, desktop):
    async with memory.Rig.open(laptop, turns=True) as fs:
        await trio.sleep(100)
        with trio.fail_after(1), pytest.raises(Busy, match="process 1 on laptop"):
            async with memory.Rig.open(desktop, opener=open_tended):
                pass
        await memory.put(fs, b"file", b"content")


async def test_long_upkeep_gives_way_and_still_ends(autojump_clock, rig):
    # A tree that is quick to walk, and garbage that the mount leaves to the command.
    sizes = dataclasses.replace(memory.SMALL, node=16 << 10, garbage=1 << 30)
    rig.settings = dataclasses.replace(rig.settings, sizes=sizes)
    laptop, desktop = Machine(rig, "laptop"), Machine(rig, "desktop")
    contents, runs, longest = [random.Random(x).randbytes(60_000) for x in range(80)], 0, 0
    async with rig.open() as fs:
        for count in range(80):
            await memory.put(fs, b"%d" % count, contents[count])
        for count in range(0, 80, 2):
            await fs.unlink(ROOT, b"%d" % count)
    for backend in desktop.backends:
        backend.delay = 0.2

    async def keep_writing(shared):
        nonlocal longest
        while True:
            began = trio.current_time()
            await put(shared, b"%f" % began, b"")
            longest = max(longest, trio.current_time() - began)
            await trio.sleep(2)

    async with laptop.mounted() as shared, tasks() as nursery:
        nursery.start_soon(keep_writing, shared)
        while runs := runs + 1:
            try:
                async with memory.Rig.open(desktop, turns=True, gives_way=True) as fs:
                    await gc.collect(fs)
            except GiveWay:
                continue
            break
    assert 1 < runs < 12 and longest < 30
    async with rig.open(write=False) as fs:
        assert await memory.get(fs, b"23") == contents[23]


async def test_missing_disks_are_not_taken_for_another_writer(autojump_clock, laptop, desktop):
    async with desktop.mounted() as waiting:
        with trio.CancelScope() as crash:
            async with laptop.mounted() as dying:
                await put(dying, b"file", b"")
                crash.cancel()
                await trio.sleep(1)
        for backend in desktop.backends[:2]:
            backend.down = True
        with trio.fail_after(5), pytest.raises(Unavailable, match="1 of 3 backends take writes"):
            await put(waiting, b"more", b"")
        desktop.reconnect()
        await put(waiting, b"more", b"")


async def test_a_mount_that_first_learns_of_a_reshape_in_a_turn_goes_on_reading(
    autojump_clock, laptop, desktop
):
    async with laptop.mounted() as shared:
        await put(shared, b"before", b"old")
        await trio.sleep(10)
        assert await get(shared, b"before") == b"old"
        async with memory.Rig.open(desktop) as fs:
            await reshape.reshape(fs.volume, schemes.create("perfect", 3), fs.volume.store.user)
        await put(shared, b"after", b"new")
        await trio.sleep(10)
        assert [await get(shared, name) for name in (b"before", b"after")] == [b"old", b"new"]


async def test_a_slow_look_for_commits_does_not_bring_an_old_layout_into_a_turn(
    autojump_clock, monkeypatch, laptop, desktop
):
    find_head = state.find_head

    async def slowly(*arguments):
        history = await find_head(*arguments)
        await trio.sleep(20)
        return history

    async with laptop.mounted() as shared, trio.open_nursery() as nursery:
        with await shared.reading() as reader:
            pass
        async with memory.Rig.open(desktop) as fs:
            await memory.put(fs, b"before", copies.NOISE)
        monkeypatch.setattr(state, "find_head", slowly)
        nursery.start_soon(reader.volume.follow_now)
        await trio.sleep(1)
        async with memory.Rig.open(desktop) as fs:
            await reshape.reshape(fs.volume, schemes.create("perfect", 3), fs.volume.store.user)
        with await shared.changing() as fs:
            await trio.sleep(30)
            assert await memory.get(fs, b"before") == copies.NOISE


async def test_a_file_that_was_lost_between_turns_can_be_stored_again(autojump_clock, rig, laptop):
    async with rig.open() as fs:
        shares = await copies.shares_of(rig, fs, await copies.copy(fs, b"first", copies.NOISE))
    async with laptop.mounted() as shared:
        with await shared.changing() as fs:
            assert await copies.cost(fs, b"copy", copies.NOISE) == 0
        await trio.sleep(30)
        for disk, name in shares:
            await disk.delete([name])
        with await shared.changing() as fs:
            await copies.copy(fs, b"again", copies.NOISE)
        await shared.fsync(shared.losses)
    async with rig.open(write=False) as fs:
        assert await memory.get(fs, b"again") == copies.NOISE


def stalling(backends, at):
    """Hold the requests from that one on. Gives the events that begin and end the hold."""
    reached, gate, requests = trio.Event(), trio.Event(), itertools.count()
    for backend in backends:

        async def suffer(real=backend._suffer):
            if next(requests) >= at:
                reached.set()
                await gate.wait()
            await real()

        backend._suffer = suffer
    return reached, gate


async def replace_beside_a_write(count, request):
    """Gives whether `replace` had so many requests to make."""
    rig = await memory.Rig(count).create(threshold=count - 1)
    sleeper, other, new = Machine(rig, "sleeper"), Machine(rig, "other"), MemoryBackend("new")
    reached, gate = stalling([*sleeper.backends, successor := Faulty(new)], request)
    files = {}

    def switch():
        rig.backends[0] = new

    async def run_replace():
        with suppress(Error):  # it may lose its turn
            async with memory.Rig.open(sleeper, turns=True) as fs:
                await replace.replace(
                    fs.volume, fs.volume.roster.conns[0], Connection(successor), switch
                )

    async def write():
        await reached.wait()
        other.backends[-1].down = True
        with suppress(Error):  # then it was not acknowledged
            async with memory.Rig.open(other, turns=True) as fs:
                await memory.put(fs, b"precious", copies.NOISE)
                await fs.sync()
                files["/precious"] = copies.NOISE
        gate.set()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(write)
        await run_replace()
        if not reached.is_set():
            nursery.cancel_scope.cancel()
    await assert_holds(rig, files)
    return reached.is_set()


@pytest.mark.parametrize("count", [3, 4])
async def test_a_replace_that_sleeps_anywhere_loses_no_other_machines_write(autojump_clock, count):
    request = 0
    while await replace_beside_a_write(count, request):
        request += 1
    assert request > 30
