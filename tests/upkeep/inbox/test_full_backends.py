"""No put to the inbox leaves the backends full for good."""

import random

import pytest
import trio

from keylessfs.store.errors import NoRoom
from keylessfs.upkeep.inbox import records as steps
from keylessfs.upkeep.membership import reshape
from tests.files.commands.test_inbox import Box, attributes, to
from tests.memory import get, put

DATA = random.Random(1).randbytes(1_200_000)


@pytest.fixture(autouse=True)
def small_parcels(monkeypatch):
    monkeypatch.setattr(steps, "PARCEL_SIZE", 130_000)


def content(name):
    return DATA if name == b"sent" else random.Random(name).randbytes(len(DATA))


def script(size, name=b"sent"):
    data = content(name)
    parts = [steps.Data(at, data[at : at + 100_000]) for at in range(0, size, 100_000)]
    return [to(name), steps.Begin(steps.TOP), *parts, steps.End(attributes(size=size))]


async def test_a_put_that_could_not_be_taken_in_is_refused_and_leaves_nothing(autojump_clock):
    box = await Box(count=12, capacity=400_000).create()
    with pytest.raises(NoRoom):
        await box.send(*script(len(DATA)))
    assert not box.waiting()
    await box.send(*script(200_000))
    async with box.mount() as fs:
        assert await get(fs, b"sent") == DATA[:200_000]


async def test_refresh_deletes_an_unfinished_put_that_there_is_no_room_to_save(autojump_clock):
    box = await Box(count=12).create()
    await box.send(*script(len(DATA)), finish=False)
    for disk in box.disks:
        disk.capacity = sum(map(len, disk.objects.values())) + 70_000
    async with box.open() as fs:
        assert "no room" in str(await reshape.refresh(fs.volume))
        assert not box.waiting()
        await put(fs, b"new", DATA[:200_000])


async def test_so_is_one_whose_backends_are_late_to_tell_their_room(autojump_clock, monkeypatch):
    box = await Box(count=12, capacity=400_000).create()
    for backend in box.backends:

        async def late(space=backend.space):
            await trio.sleep(3)
            return await space()

        monkeypatch.setattr(backend, "space", late)
    with pytest.raises(NoRoom):
        await box.send(*script(len(DATA)))
    assert not box.waiting()


async def test_later_puts_leave_the_room_that_an_earlier_one_needs(autojump_clock):
    box = await Box(count=12, capacity=400_000).create()
    sizes = {b"large": 600_000}
    await box.send(*script(600_000, b"large"))
    with pytest.raises(NoRoom):
        for name in (b"%d" % number for number in range(50)):
            await box.send(*script(100_000, name))
            sizes[name] = 100_000
    assert len(sizes) > 2
    async with box.mount() as fs:
        assert {name: await get(fs, name) for name in sizes} == {
            name: content(name)[:size] for name, size in sizes.items()
        }
    assert not box.waiting()
