from keylessfs.upkeep.fsck.report import CLEAN
from tests.files.commands.test_inbox import Box, file, to
from tests.upkeep.rigging import check, everything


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
