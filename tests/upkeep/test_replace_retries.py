from keylessfs.backends.memory import MemoryBackend
from keylessfs.store import survey
from keylessfs.store.errors import Unreadable
from keylessfs.store.link import Link
from keylessfs.upkeep import fsck, replace
from keylessfs.upkeep.report import CLEAN
from tests.memory import Rig, put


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
