"""No put to the inbox leaves the backends full for good."""

import random

import pytest

from keylessfs.store.errors import NoRoom
from keylessfs.upkeep.inbox import records as steps
from keylessfs.upkeep.membership import reshape
from tests.files.commands.test_inbox import Box, attributes, to
from tests.memory import get, put

DATA = random.Random(1).randbytes(1_200_000)


@pytest.fixture(autouse=True)
def small_parcels(monkeypatch):
    monkeypatch.setattr(steps, "PARCEL_SIZE", 130_000)


def script(size):
    parts = [steps.Data(at, DATA[at : at + 100_000]) for at in range(0, size, 100_000)]
    return [to(b"sent"), steps.Begin(steps.TOP), *parts, steps.End(attributes(size=size))]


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
