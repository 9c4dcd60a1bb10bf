import random

import pytest
import trio

from keylessfs.backends.memory import MemoryBackend
from keylessfs.store import survey
from keylessfs.store.errors import Unreadable
from keylessfs.store.link import Link
from keylessfs.upkeep import fsck, replace
from keylessfs.upkeep.report import CLEAN
from tests.memory import Rig, get, put


async def test_a_fault_that_has_passed_is_not_taken_for_a_lost_object(autojump_clock, monkeypatch):
    rig, rebuild = await Rig().create(), survey.rebuild_cheaply
    faults = [Unreadable("backends that are well again by now")]

    async def flaky(*arguments):
        if faults:
            raise faults.pop()
        return await rebuild(*arguments)

    async with rig.open() as fs:
        await put(fs, b"file", b"content")
    monkeypatch.setattr(survey, "rebuild_cheaply", flaky)
    rig.backends[0].down = True
    async with rig.open() as fs:
        old, new = fs.volume.roster.links[0], Link(MemoryBackend("new"))
        assert await replace.replace(fs.volume, old, new, lambda: None) == 0
        assert not faults
        assert (await fsck.check(fs.volume)).outcome == CLEAN


@pytest.mark.parametrize("pause", [0.003, 0.007, 0.02])
async def test_what_is_written_meanwhile_needs_no_share_from_the_old_place(autojump_clock, pause):
    rig, written = await Rig(2).create(threshold=2), {}
    for backend in rig.backends:
        backend.delay = 0.01
    new, done = MemoryBackend("new"), trio.Event()

    async def keep_writing(fs):
        while not done.is_set():
            name = b"%d" % len(written)
            written[name] = random.Random(name).randbytes(70_000)
            await put(fs, name, written[name])
            await trio.sleep(pause)

    async with rig.open() as fs, trio.open_nursery() as nursery:
        nursery.start_soon(keep_writing, fs)
        await trio.sleep(0.05)
        assert await replace.replace(fs.volume, fs.volume.roster.links[0], Link(new), done.set) == 0
    async with rig.open([new, rig.backends[1]], write=False) as fs:
        assert {name: await get(fs, name) for name in written} == written
