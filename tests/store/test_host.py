import threading
from types import SimpleNamespace

import pytest

from keylessfs.store import host
from keylessfs.store.host import Host, Pace

MIB = 1 << 20


@pytest.fixture
def on_the_loop(monkeypatch):
    """Does a MiB of work that takes so many seconds, and says where it ran."""
    machine, pace, clock = Host(), Pace(), [0.0]
    monkeypatch.setattr(host, "time", SimpleNamespace(thread_time=lambda: clock[0]))

    async def run(seconds):
        def work():
            clock[0] += seconds
            return threading.current_thread()

        return await machine.compute(work, MIB, pace) is threading.current_thread()

    return run


async def test_slow_coding_never_holds_up_other_requests(on_the_loop):
    assert [await on_the_loop(0.5) for _ in range(3)] == [False] * 3


async def test_fast_coding_stays_on_the_loop_though_one_call_is_slow(on_the_loop):
    places = [await on_the_loop(x) for x in (0.001, 0.001, 0.1, 0.001)]
    assert places == [False, True, True, True]


async def test_coding_that_has_become_slow_leaves_the_loop(on_the_loop):
    await on_the_loop(0.001)
    assert [await on_the_loop(0.1) for _ in range(6)][-2:] == [False, False]
