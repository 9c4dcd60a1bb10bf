import random
from itertools import pairwise

import pytest
import trio

from keylessfs.backends import BackendError, Full, Location, Missing, Transient
from keylessfs.backends.memory import MemoryBackend
from keylessfs.backends.paged import Page, PagedBackend
from keylessfs.backends.wrappers.retry import Retrying, Stalled
from tests.backends.conftest import listed


class Scripted(PagedBackend, MemoryBackend):
    def __init__(self, script, timeout=10.0):
        self.location = Location("s3://any", "any", timeout=timeout)
        self.script = iter(script)
        self.times = []
        self.tokens = []

    async def page(self, folder, token):
        self.times.append(trio.current_time())
        self.tokens.append(token)
        step = next(self.script)
        if isinstance(step, Exception):
            raise step
        return step


async def failing_times(seed, timeout):
    backend = Scripted([Transient("busy")] * 100, timeout)
    start = trio.current_time()
    with pytest.raises(Transient, match="busy"):
        await listed(Retrying(backend, random.Random(seed)), "data")
    return [time - start for time in backend.times]


async def test_attempts_are_few_and_pauses_grow_with_jitter(autojump_clock):
    times = await failing_times(1, timeout=1000)
    pauses = [later - earlier for earlier, later in pairwise(times)]
    assert len(times) == 8
    assert pauses == sorted(pauses)
    assert times[-1] > 1
    assert await failing_times(2, timeout=1000) != pytest.approx(times)


async def test_no_attempt_starts_after_the_timeout(autojump_clock):
    times = await failing_times(1, timeout=0.5)
    assert len(times) > 1
    assert times[-1] < 0.5


@pytest.mark.parametrize("kind", [BackendError, Missing, Full, Stalled])
async def test_a_lasting_failure_is_not_retried(autojump_clock, kind):
    backend = Scripted([kind("no"), Page([], None)])
    with pytest.raises(kind):
        await listed(Retrying(backend), "data")
    assert len(backend.times) == 1


async def test_an_attempt_that_breaks_after_a_long_transfer_is_repeated(autojump_clock):
    class Slow(Scripted):
        async def page(self, folder, token):
            await trio.sleep(300)
            return await super().page(folder, token)

    backend = Slow([Transient(), Transient(), Page(["data/a"], None)])
    assert await listed(Retrying(backend), "data") == ["data/a"]


async def test_a_listing_resumes_at_the_page_that_failed(autojump_clock):
    backend = Scripted([Page(["data/a"], "1"), Transient(), Page([], "2"), Page(["data/b"], None)])
    assert await listed(Retrying(backend), "data") == ["data/a", "data/b"]
    assert backend.tokens == [None, "1", "1", "2"]
