import itertools

import msgspec
import pytest

from keylessfs.errors import Error
from keylessfs.store import anchor as anchors
from keylessfs.store.anchor import Envelope
from keylessfs.store.errors import Unavailable
from keylessfs.store.secret import Secret
from tests.memory import Rig


def anchor_of(disk):
    (name,) = (name for name in disk.objects if name.startswith("anchors/"))
    return Envelope.unwrap(disk.objects[name]).read()


async def opens(rig, backends=None, **changes):
    async with rig.open(backends, write=False, **changes) as fs:
        return [conn.name for conn in fs.volume.roster.conns if conn.usable]


async def test_any_three_in_any_order_open_it_and_no_two_do(autojump_clock):
    rig = await Rig().create()
    for three in itertools.permutations(rig.backends, 3):
        assert len(await opens(rig, list(three), volume_id=None)) == 3
    for two in itertools.combinations(rig.backends, 2):
        with pytest.raises(Unavailable, match="2 of 5 backends answer, and 3 are needed"):
            await opens(rig, list(two))


async def test_a_backend_that_forges_a_volume_of_its_own_is_not_believed(autojump_clock):
    rig = await Rig().create()
    secret, genuine = Secret(bytes(32)), anchor_of(rig.disks[0])
    layout = msgspec.structs.replace(genuine.layout, threshold=1, members=(0,))
    forged = anchors.deal(secret, layout, anchors.generation(9, 9))[0]
    rig.disks[0].objects = {forged.name: forged.stored(secret)}
    assert await opens(rig) == ["b1", "b2", "b3", "b4"]
    with pytest.raises(Error, match="different volumes"):
        await opens(rig, volume_id=None)
    for backend in rig.backends[1:]:
        backend.down = True
    with pytest.raises(Unavailable, match="majority"):
        await opens(rig, volume_id=None)


@pytest.mark.parametrize("field", ["share", "member", "digests", "format"])
async def test_two_backends_that_alter_their_anchors_are_left_out(field, autojump_clock):
    rig = await Rig().create()
    lies = {"share": bytes(32), "member": 4, "digests": (bytes(16),) * 5, "format": 2}
    for disk in rig.disks[:2]:
        altered = msgspec.structs.replace(anchor_of(disk), **{field: lies[field]})
        disk.objects[altered.name] = altered.stored(Secret(bytes(32)))
    assert await opens(rig) == ["b2", "b3", "b4"]


async def test_one_backend_listed_twice_counts_once(autojump_clock):
    rig = await Rig().create()
    rig.disks[1].objects = dict(rig.disks[0].objects)
    with pytest.raises(Unavailable, match="2 of 5"):
        await opens(rig, rig.backends[:3])
