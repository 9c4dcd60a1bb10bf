import trio

from keylessfs.store.records import encode
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.volume.maintenance import healing
from keylessfs.volume.records import Snapshot, snapshot_key


async def test_a_backend_that_returns_during_a_checkpoint_gets_its_nodes(rig, autojump_clock):
    async with rig.open() as fs:
        volume, writer = fs.volume, fs.volume._state.writing()
        await writer.checkpoint()
        snapshot = encode(Snapshot(0, writer.last.roots[0], 1, 0))
        for number in range(100):
            volume._state.view.catalog.put(snapshot_key(str(number)), snapshot)
        rig.backends[0].down = True
        for backend in rig.backends[1:]:
            backend.delay = 0.1
        async with trio.open_nursery() as nursery:
            nursery.start_soon(writer.checkpoint)
            await trio.sleep(0.25)
            rig.backends[0].down = False
            await volume.roster.revive()
            await trio.sleep(0.2)  # for the node that was on its way without it
            assert writer.debts.all()
            assert not await healing.heal(volume._state)
        assert not writer.debts.all()
        assert (await fsck.check(volume)).outcome == CLEAN
