"""What must hold of a volume whose disks are all well."""

import stat

import trio

from keylessfs.fs.records import ROOT
from keylessfs.store.errors import NoRoom
from keylessfs.store.records import COMMITS, DATA
from keylessfs.upkeep import snapshots
from keylessfs.upkeep.fsck import check as fsck
from keylessfs.upkeep.fsck.report import CLEAN
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.inbox.unpacking import remove_tree
from keylessfs.volume import catalog as catalogs
from keylessfs.volume.maintenance import inventory
from tests.simulation import chores, faults
from tests.simulation.model import LOST_AND_FOUND, require
from tests.simulation.workload import OWNER

_HEALING = 120.0
_ROOM = 300_000


async def become_whole(work):
    volume = work.fs.volume
    await volume.sync()
    rivals = [each for each in work.world.machines if each.superseded and not each.dead]
    await chores.resolve_forks(work)
    deadline = trio.current_time() + _HEALING
    while volume._state.writer.debts.all():
        require(trio.current_time() < deadline, f"still owed: {volume._state.writer.debts.all()}")
        await trio.sleep(1)
    report = await fsck.check(volume)
    if report.forks and any(
        work.world.writer_of[x.tip.epoch] in rivals for x in await volume.forks()
    ):
        # One that was taken over has woken meanwhile, and stored a last commit.
        await chores.resolve_forks(work)
        report = await fsck.check(volume)
    require(report.outcome == CLEAN, f"fsck is not clean: {report}")
    listed = {each.name for each in await snapshots.listed(volume)}
    for name, kept in work.world.model.snapshots.items():
        require(kept.exists in (None, name in listed), f"snapshot {name} is lost, or is back")


async def _live(volume):
    return {
        ref.id
        async for ref in inventory.objects(volume._state, volume._state.view.catalog.frozen())
    }


def _held(world, disk):
    return {world.secret.parse(name)[0] for name in disk.list(DATA)}


async def become_small(work):
    world, volume = work.world, work.fs.volume
    emptied = world.chance(0.15)
    if emptied:
        await work.unlink_all()
        for each in await snapshots.listed(volume):
            await volume.maintenance.delete_snapshot(each.name)
        world.model.snapshots.clear()
        await remove_tree(work.fs, ROOT, LOST_AND_FOUND)
    freed = (await gc.collect(work.fs)).freed
    # A far disk lags behind gc's own commits, so what one run frees is deleted only by the next.
    while freed and any(disk.distance for disk in world.members):
        await become_whole(work)
        freed = (await gc.collect(work.fs)).freed
    live = await _live(volume)
    spared = set().union(*(_held(world, disk) for disk in world.members)) - live
    if spared or any(len(disk.list(COMMITS)) > 3 for disk in world.members):
        # Only a writer that did not leave in good order can have a commit on the way.
        writers = {world.writer_of[each.epoch] for each in spared}
        dead = [x.name for x in writers if x.released or x is work.machine]
        require(not dead, f"gc spares the garbage of {sorted(dead)}")
        await gc.collect(work.fs, purge=True, force=True)
        world.did("forced gc")
        live = await _live(volume)
    for disk in world.members:
        held = _held(world, disk)
        require(held == live, f"after gc {disk.name} has {held - live} and lacks {live - held}")
        require(len(disk.list(COMMITS)) <= 3, f"after gc {disk.name} keeps old commits")
    if emptied:
        # Only the nodes of some empty directories are left, and each may keep two granules.
        left = sum(
            [pack.length async for pack in catalogs.packs(volume._state.view.catalog.frozen())]
        )
        room = 8192 * (1 + len(work.names))
        require(left <= room, f"after gc a volume without files holds {left} bytes")


async def fill_and_free(work):
    """Full disks refuse writes, and deleting is still the way out."""
    world, fs = work.world, work.fs
    for disk in world.members:
        disk.trouble, disk.well_at = "full", float("inf")
        disk.capacity = 2 * disk.used() + _ROOM
    world.fewest.let_go()
    await fs.volume._state.backpressure.measure(patient=True)
    for _ in range(2):
        number, _ = await fs.create(ROOT, b"filler", stat.S_IFREG | 0o600, OWNER)
        size = 0
        try:
            while True:
                size += await fs.write(number, size, world.random.randbytes(10_000))
        except NoRoom:
            require(size >= _ROOM // 4, f"only {size} bytes fit")
        await fs.sync()
        await fs.unlink(ROOT, b"filler")
    await fs.sync()
    world.did("filled")
    faults.end_all(world)
