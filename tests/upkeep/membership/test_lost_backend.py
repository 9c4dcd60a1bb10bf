"""A backend that fails during a resharing puts at risk only what was written since."""

from contextlib import suppress
from itertools import combinations, count

import pytest
import trio

from keylessfs import schemes
from keylessfs.backends.memory import MemoryBackend
from keylessfs.backends.wrappers.faults import Faulty
from keylessfs.errors import Error
from keylessfs.store.codec import UserKeys
from keylessfs.store.connection import Connection
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import replace, reshape
from tests.damage import within
from tests.memory import Rig, put
from tests.upkeep.rigging import assert_holds, everything, fill


def fail_from(backend, fault, puts):
    """Switch the fault on after so many puts."""
    real, made = backend.put, count()

    async def counted(name, data):
        if next(made) == puts:
            setattr(backend, fault, True)
        await real(name, data)

    backend.put = counted


async def run(command, volume):
    if command == "refresh":
        await reshape.refresh(volume)
    elif command == "reshape":
        await reshape.reshape(volume, schemes.create("perfect", 5, 3), UserKeys())
    else:
        new = Connection(MemoryBackend("new"))
        await replace.replace(volume, volume.roster.holders[0], new, lambda: None)
        await replace.retire(volume)


@pytest.mark.parametrize("behind", [False, True])
@pytest.mark.parametrize("fault", ["down", "full"])
@pytest.mark.parametrize(
    ("command", "scheme"),
    [
        ("refresh", "compact"),
        ("refresh", "perfect"),
        ("reshape", "compact"),
        ("replace", "compact"),
    ],
)
async def test_any_m_backends_still_give_what_all_had(
    autojump_clock, command, scheme, fault, behind
):
    for puts in count():
        rig = await Rig().create(scheme)
        files, last = await fill(rig, count=2), rig.backends[-1]
        if behind:
            last.down = True
            async with rig.open() as fs:
                await put(fs, b"missed", b"data")
            last.down = False
        old = [set(within(objects, "commits")) for objects in everything(rig)]
        fail_from(last, fault, puts)
        with suppress(Error):
            async with rig.open() as fs:
                await run(command, fs.volume)
        failed = getattr(last, fault)
        setattr(last, fault, False)
        await assert_holds(rig, files, rig.backends[2:])
        if not failed:
            break
    assert not any(x & y.keys() for x, y in zip(old[1:], everything(rig)[1:], strict=True))


async def any_m_give(rig, files, backends, threshold):
    for some in combinations(backends, threshold):
        try:
            await assert_holds(rig, files, some)
        except Error:
            return False
    return True


@pytest.mark.parametrize("failing", [2, 3])
@pytest.mark.parametrize(("added", "removed", "threshold"), [(1, 1, 2), (2, 0, 3)])
async def test_so_do_the_old_or_the_new_ones_while_members_change(
    autojump_clock, added, removed, threshold, failing
):
    scheme = schemes.create("compact", 3 + added - removed, threshold)
    for puts in count():
        rig = await Rig(3).create(threshold=2)
        files = await fill(rig)
        backends = [*rig.backends, *(Faulty(MemoryBackend(f"new{x}")) for x in range(added))]
        fail_from(backends[failing], "down", puts)
        with suppress(Error):
            async with rig.open(backends) as fs:
                conns = fs.volume.roster.conns
                await reshape.reshape(fs.volume, scheme, UserKeys(), conns[3:], conns[:removed])
        with suppress(Error):
            async with rig.open(backends) as fs:
                await put(fs, b"later", b"data")
                await gc.collect(fs)
        failed, backends[failing].down = backends[failing].down, False
        old = await any_m_give(rig, files, rig.backends, 2)
        assert old or await any_m_give(rig, files, backends[removed:], threshold), puts
        if not failed:
            break


async def test_the_state_from_before_a_reshape_never_passes_for_the_newest(autojump_clock):
    rig, new = await Rig(3).create(threshold=2), MemoryBackend("new")
    files, backup = await fill(rig, count=2), everything(rig)[0]
    backends = [*rig.backends, new]
    async with rig.open(backends) as fs:
        scheme, conns = schemes.create("compact", 3, 2), fs.volume.roster.conns
        await fs.volume.maintenance.begin_layout(scheme, UserKeys(), [0, 1], conns[3:])
        await put(fs, b"later", b"data")
        for _ in range(4):
            await fs.volume.maintenance.checkpoint()
            await trio.sleep(5)
    rig.disks[0].objects = backup
    await assert_holds(rig, files | {"/later": b"data"}, backends)


@pytest.mark.parametrize("trouble", ["slow", "away"])
async def test_the_state_that_all_held_as_a_reshape_began_is_kept(rig, autojump_clock, trouble):
    """The writer can't know that they did, so it keeps an older state too."""
    files, first = await fill(rig), rig.backends[0]
    backends, real = [*rig.backends, MemoryBackend("new")], first.put

    async def slowly(name, data):
        await trio.sleep(3)
        await real(name, data)

    async def write_recent(fs):
        files["/recent"] = b"data" * 25000
        await put(fs, b"recent", files["/recent"])
        await fs.volume.sync()

    if trouble == "away":
        async with rig.open() as fs:
            await write_recent(fs)
            at_death = everything(rig)
        for disk, objects in zip(rig.disks, at_death, strict=True):
            disk.objects = objects
        first.down = True
    async with rig.open(backends, steal=True) as fs:
        maintenance = fs.volume.maintenance
        if trouble == "slow":
            await maintenance.checkpoint()
            first.put = slowly
            await write_recent(fs)
            await trio.sleep(8)
            first.put = real
        scheme, conns = schemes.create("compact", 5, 3), fs.volume.roster.conns
        await maintenance.begin_layout(scheme, UserKeys(), [1, 2, 3, 4], conns[5:])
        await maintenance.checkpoint()
    first.down = False
    for name in (b"later", b"last"):
        async with rig.open(backends) as fs:
            await fs.volume.maintenance.heal()
            await put(fs, name, b"data")
            await gc.collect(fs)
    for some in combinations(rig.backends, 3):
        await assert_holds(rig, files, some)
