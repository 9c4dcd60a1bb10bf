"""A writer that closes without a warning has left everything on all backends."""

import random
from contextlib import asynccontextmanager
from functools import partial

import pytest
import trio

from keylessfs.store.connection import Connection
from keylessfs.upkeep.background import open_tended
from keylessfs.upkeep.catchup import open_and_catch_up
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.volume.maintenance import healing
from keylessfs.volume.opening import open_store
from keylessfs.volume.volume import Wait
from tests.memory import Rig, get, put

DATA = random.Random(0).randbytes(3 << 20)
TIMEOUT = 10


@asynccontextmanager
async def open_as_a_command(backends, settings, wait):
    async with (
        open_store([Connection(backend) for backend in backends], settings) as store,
        open_and_catch_up(store, settings, wait) as fs,
    ):
        yield fs


@pytest.fixture
async def rig():
    return await Rig(3).create()


@pytest.fixture
def wait():
    return Wait()


@pytest.fixture(params=[open_tended, open_as_a_command])
def writing(request, rig, wait):
    return partial(rig.open, opener=partial(request.param, wait=wait))


def slow_down_puts(backend, seconds):
    """As a thin line does: one put at a time, while small requests still get through."""
    line, store = trio.Lock(), backend.backend.put

    async def slowly(name, data):
        async with line:
            await trio.sleep(seconds)
        await store(name, data)

    backend.put = slowly


async def require_whole(rig, name=b"/file"):
    rig.backends[2].delay = 0
    async with rig.open(write=False) as fs:
        assert not fs.volume._state.history.commits[-1].owed
        assert (await fsck.check(fs.volume)).outcome == CLEAN
    async with rig.open(rig.backends[1:], write=False) as fs:
        assert await get(fs, name) == DATA


@pytest.mark.parametrize("from_the_start", [False, True])
async def test_a_slow_backend_gets_everything(autojump_clock, rig, writing, wait, from_the_start):
    rig.backends[2].delay = 2 * from_the_start
    async with writing() as fs:
        rig.backends[2].delay = 2
        await put(fs, b"file", DATA)
    assert wait.warnings == []
    await require_whole(rig)


async def test_a_backend_that_takes_only_puts_slowly_gets_the_last_commit_too(
    autojump_clock, rig, writing, wait
):
    stages = set()
    wait.progress = lambda stage, *_: stages.add(stage)
    async with writing() as fs:
        slow_down_puts(rig.backends[2], 1)
        await put(fs, b"file", DATA)
    assert (wait.warnings, stages) == ([], {"waiting for b2"})
    await require_whole(rig)


@pytest.mark.parametrize(
    ("fault", "cause"), [("down", "is down"), ("full", "full"), ("hung", "no answer")]
)
async def test_a_backend_that_fails_is_named_and_holds_nobody_long(
    autojump_clock, rig, writing, wait, fault, cause
):
    async with writing() as fs:
        setattr(rig.backends[2], fault, True)
        began = trio.current_time()
        await put(fs, b"file", DATA)
    assert trio.current_time() - began < 2 * TIMEOUT
    (warning,) = wait.warnings
    assert "backend b2 is behind" in warning and cause in warning and "fsck --repair" in warning


async def test_a_backend_that_the_config_lacks_is_named(autojump_clock, rig, writing, wait):
    async with writing(rig.backends[:2]) as fs:
        await put(fs, b"file", b"small")
    (warning,) = wait.warnings
    assert rig.backends[2].location.url in warning and "not in the config" in warning


async def test_what_was_just_written_comes_before_a_large_older_debt(
    autojump_clock, rig, writing, wait
):
    async with rig.open(rig.backends[:2]) as fs:
        await put(fs, b"old", random.Random(1).randbytes(20 << 20))
    slow_down_puts(rig.backends[2], 1)
    began = trio.current_time()
    async with writing() as fs:
        await put(fs, b"file", DATA)
    assert trio.current_time() - began < 100  # the older debt is 160 puts
    (warning,) = wait.warnings
    assert "b2" in warning and "earlier" in warning
    async with rig.open(write=False) as fs:
        assert fs.volume._state.history.commits[-1].owed
        assert list((await fsck.check(fs.volume)).at_risk) == ["/old"]


async def test_a_small_older_debt_is_paid_in_passing(autojump_clock, rig, writing, wait):
    async with rig.open(rig.backends[:2]) as fs:
        await put(fs, b"file", DATA)
    async with writing() as fs:
        await put(fs, b"more", b"small")
    assert wait.warnings == []
    await require_whole(rig)


async def test_without_waiting_the_backends_that_are_behind_are_named(
    autojump_clock, rig, writing, wait
):
    wait.end()
    async with writing() as fs:
        slow_down_puts(rig.backends[2], 5)
        await put(fs, b"file", DATA)
    (warning,) = wait.warnings
    assert "b2 is behind: it was not waited for" in warning


async def test_the_wait_ends_though_others_go_on_writing(autojump_clock, rig, wait):
    async def keep_writing(fs):
        for number in range(10**6):
            await put(fs, b"%d" % number, DATA[: 200 << 10])
            await fs.sync()
            await trio.sleep(0.5)

    async with rig.open(opener=open_tended) as fs, trio.open_nursery() as nursery:
        rig.backends[2].delay = 1
        await put(fs, b"file", DATA)
        nursery.start_soon(keep_writing, fs)
        with trio.fail_after(300):
            assert await fs.volume.maintenance.catch_up(wait) == []
        nursery.cancel_scope.cancel()


async def test_a_put_that_ends_late_is_owed_until_then_and_no_longer(autojump_clock, rig):
    async with rig.open() as fs:
        slow_down_puts(rig.backends[2], 2)
        await put(fs, b"file", b"small")
        await fs.sync()
        assert fs.volume._state.writer.debts.all()
        await trio.sleep(5)
        assert not fs.volume._state.writer.debts.all()


async def test_a_put_that_fails_late_stays_owed(autojump_clock, rig):
    async with rig.open() as fs:
        rig.backends[2].delay, rig.backends[2].down = 2, True
        await put(fs, b"file", b"small")
        await fs.sync()
        await trio.sleep(5)
        assert fs.volume._state.writer.debts.all()


async def test_healing_commits_at_once_that_nothing_is_owed(autojump_clock, rig):
    async with rig.open(rig.backends[:2]) as fs:
        await put(fs, b"file", DATA)
    async with rig.open(commit_interval=3600) as fs:
        await healing.heal(fs.volume._state)
        await require_whole(rig)


async def test_ctrl_c_ends_the_wait_and_hands_the_lease_back(autojump_clock, rig, writing, wait):
    def press_ctrl_c(*_):
        raise KeyboardInterrupt

    wait.progress = press_ctrl_c
    with pytest.raises(KeyboardInterrupt):
        async with writing() as fs:
            slow_down_puts(rig.backends[2], 5)
            await put(fs, b"file", DATA)
    (warning,) = wait.warnings
    assert "b2 is behind" in warning
    async with rig.open(rig.backends[:2]) as fs:
        assert await get(fs, b"/file") == DATA
