from contextlib import suppress

import pytest

from keylessfs import schemes
from keylessfs.errors import Error
from keylessfs.fs.records import ROOT
from keylessfs.store.codec import UserKeys
from keylessfs.store.parcels import list_folder
from keylessfs.store.records import INBOX
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.inbox import intake
from keylessfs.upkeep.membership import reshape
from tests.files.commands.test_inbox import DATA, Box, file, names, to
from tests.memory import get
from tests.upkeep.rigging import assert_holds, check, everything, fill, run_fsck


async def test_fsck_finds_and_rebuilds_a_lost_share_of_a_put_in_the_inbox(autojump_clock):
    box = await Box(count=12).create()
    await box.send(to(b"sent"), *file())
    whole = everything(box)
    assert (await check(box)).outcome == CLEAN
    disk, name = box.waiting()[0]
    del disk.objects[name]
    assert (await check(box)).missing == 1
    assert (await check(box, repair=True)).repaired == 1
    assert everything(box) == whole


async def test_a_put_that_every_backend_held_is_not_put_at_risk_by_taking_it_in(autojump_clock):
    box = await Box(count=12).create()
    await box.send(to(b"sent"), *file())
    box.backends[-1].down = True
    async with box.mount():
        pass
    box.backends[-1].down = False
    survivors = box.backends[-box.scheme.threshold :]
    async with box.open(survivors, write=False) as fs:
        listing = await list_folder(fs.volume.roster, INBOX, len(survivors))
        assert [len(holders) for holders in listing.objects.values()] == [len(survivors)]
    for _ in range(2):
        async with box.mount() as fs:
            await fs.volume.maintenance.heal()
    assert not box.waiting()
    await assert_holds(box, {"/sent": DATA}, survivors)


@pytest.mark.parametrize("command", ["refresh", "reshape"])
@pytest.mark.parametrize("after", ["begin_layout", "complete_layout"])
async def test_nor_by_a_resharing_during_which_a_backend_fills_up(
    autojump_clock, monkeypatch, command, after
):
    async def run(volume):
        if command == "refresh":
            await reshape.refresh(volume)
        else:
            await reshape.reshape(volume, schemes.create("compact", 12, 7), UserKeys())

    box = await Box(count=12).create()
    await box.send(to(b"sent"), *file())
    parcels = {disk: {name: disk.objects.pop(name)} for disk, name in box.waiting()}
    with suppress(Error):
        async with box.open() as fs:
            maintenance = fs.volume.maintenance
            step = getattr(maintenance, after)

            async def then_fill_up(*arguments, **keywords):
                await step(*arguments, **keywords)
                for disk, shares in parcels.items():
                    disk.objects |= shares
                box.backends[-1].full = True

            monkeypatch.setattr(maintenance, after, then_fill_up)
            await run(fs.volume)
    survivors = box.backends[-box.scheme.threshold :]
    async with box.open(survivors, write=False) as fs:
        listing = await list_folder(fs.volume.roster, INBOX, len(survivors))
        waits = [len(holders) for holders in listing.objects.values()] == [len(survivors)]
        assert waits or await get(fs, b"sent") == DATA
    box.backends[-1].full = False
    await run_fsck(box)
    async with box.open() as fs:
        await run(fs.volume)
        assert await names(fs) == [b"sent"]
    assert not box.waiting()
    await assert_holds(box, {"/sent": DATA}, survivors)


@pytest.mark.parametrize("staying", [11, 12])
async def test_nor_by_a_reshape_that_began_with_a_backend_behind(autojump_clock, staying):
    box = await Box(count=12).create()
    await fill(box)
    await box.send(to(b"sent"), *file())
    scheme = schemes.create("compact", staying, staying)
    box.backends[-1].down = True
    async with box.open() as fs, fs.volume.maintenance.exclusive():
        await intake.before_resharing(fs.volume)
        box.backends[-1].down = staying < 12
        await fs.volume.maintenance.begin_layout(scheme, UserKeys(), range(staying), [])
    box.backends[-1].down = False
    async with box.open() as fs:
        await fs.volume.maintenance.heal()
        await intake.take_in(fs)
        await gc.collect(fs)
    survivors = box.backends[-box.scheme.threshold :]
    async with box.open(survivors, write=False) as fs:
        listing = await list_folder(fs.volume.roster, INBOX, len(survivors))
        waits = [len(holders) for holders in listing.objects.values()] == [len(survivors)]
        assert waits or await get(fs, b"sent") == DATA
    async with box.open() as fs:
        await reshape.reshape(fs.volume, scheme, UserKeys(), [], fs.volume.roster.conns[staying:])
        assert await get(fs, b"sent") == DATA
    assert not box.waiting()


async def test_a_purge_leaves_no_copy_of_a_deleted_file_in_the_inbox(autojump_clock):
    box = await Box(count=12).create()
    await box.send(to(b"sent"), *file())
    box.backends[-1].down = True
    async with box.mount() as fs:
        await fs.unlink(ROOT, b"sent")
        assert any("inbox" in note for note in (await gc.collect(fs, purge=True)).notes)
    box.backends[-1].down = False
    async with box.open() as fs:
        await fs.volume.maintenance.heal()
        assert not (await gc.collect(fs, purge=True)).notes
        assert not box.waiting()
        await box.send(to(b"new"), *file())
        assert not (await gc.collect(fs, purge=True)).notes
        assert box.waiting()
