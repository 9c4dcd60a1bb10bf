"""The in-memory backend's limits, each fault, and the proof that finds them."""

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from keylessfs.backends import BackendError, Full, Missing, prove
from keylessfs.backends.memory import MemoryBackend
from keylessfs.backends.wrappers.faults import Faulty


async def test_memory_refuses_an_unprepared_folder_and_more_than_its_capacity():
    backend = MemoryBackend(capacity=10)
    with pytest.raises(BackendError, match="lacks"):
        await backend.put("data/a", b"x")
    with pytest.raises(Missing):
        await anext(backend.list("data"))
    await backend.prepare(["data"])
    await backend.put("data/a", bytes(7))
    with pytest.raises(Full):
        await backend.put("data/b", bytes(4))
    assert (await backend.space()).free == 3
    assert backend.objects == {"data/a": bytes(7)}


async def test_a_hung_call_goes_on_when_the_backend_recovers():
    backend = Faulty(MemoryBackend())
    await backend.prepare(["data"])
    backend.hung = True
    async with trio.open_nursery() as nursery:
        nursery.start_soon(backend.put, "data/a", b"x")
        await wait_all_tasks_blocked()
        assert backend.backend.objects == {}
        backend.hung = False
    assert backend.backend.objects == {"data/a": b"x"}


@pytest.mark.parametrize(
    ("fault", "value", "message"),
    [
        ("down", True, "cannot be used: is down"),
        ("hung", True, "no answer in 10 s"),
        ("delay", 11, "no answer in 10 s"),
        ("full", True, "cannot put: no space"),
        ("corrupt", True, "cannot get: it gave back other bytes"),
    ],
)
async def test_the_proof_names_the_fault_and_cleans_up(autojump_clock, fault, value, message):
    memory = MemoryBackend()
    backend = Faulty(memory)
    setattr(backend, fault, value)
    with pytest.raises(BackendError, match=message):
        await prove(backend)
    assert (memory.objects, memory.folders) == ({}, set())


async def test_the_proof_finds_a_backend_that_only_pretends():
    class Hoarder(MemoryBackend):
        async def delete(self, names):
            pass

    class Laggard(MemoryBackend):
        async def list(self, folder):
            yield []

    with pytest.raises(BackendError, match="cannot delete"):
        await prove(Hoarder())
    with pytest.raises(BackendError, match="cannot list"):
        await prove(Laggard())
