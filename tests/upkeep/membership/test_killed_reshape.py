"""A reshape that is killed as it begins leaves any m of the old backends as good as they were."""

import pytest

from keylessfs import schemes
from keylessfs.backends.memory import MemoryBackend
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from tests.memory import put
from tests.upkeep.rigging import assert_holds, everything, fill


@pytest.mark.parametrize(("added", "removed", "threshold"), [(1, 1, 3), (0, 1, 3), (0, 0, 4)])
async def test_a_reshape_killed_after_its_first_commit(
    rig, autojump_clock, added, removed, threshold
):
    files = await fill(rig)
    async with rig.open() as fs:
        volume = fs.volume
        await volume.maintenance.checkpoint()
        await put(fs, b"recent", b"data")
        await volume.maintenance.confirm()
        joining = [Connection(MemoryBackend("new")) for _ in range(added)]
        staying = volume.codec.layout.members[removed:]
        for conn in joining:
            volume.roster.add(conn)
        scheme = schemes.create("compact", len(staying) + added, threshold)
        await volume.maintenance.begin_layout(scheme, UserKeys(), staying, joining)
        at_death = everything(rig)
    for disk, objects in zip(rig.disks, at_death, strict=True):
        disk.objects = objects
    await assert_holds(rig, files | {"/recent": b"data"}, rig.backends[:3])
