"""Maintenance, as the commands ask for it, on a volume in use."""

import trio

from keylessfs import schemes
from keylessfs.store.codec import UserKeys
from keylessfs.store.link import Link
from keylessfs.store.records import ANCHORS, COMMITS, DATA
from keylessfs.upkeep import gc, replace, requests, reshape, snapshots
from keylessfs.upkeep.progress import silent
from tests.simulation import faults
from tests.simulation.disks import Port
from tests.simulation.model import Kept, require


async def collect(work):
    leaf = work.pick.randint(1, 8)

    def progress(stage, done, total):
        if stage == "finding what is in use" and done == leaf and work.world.chance(0.5):
            faults.blind_all(work.world)

    with work.machine.attempt("gc", "write"):
        await gc.collect(work.fs, progress=progress)
        work.world.did("gc")


async def repair(work):
    with work.machine.attempt("fsck --repair", "read"):
        since = trio.current_time()
        report = (await requests.Check(repair=True).perform(work.fs, silent)).report
        work.world.did("fsck")
        if not work.machine.excused("read", since):
            require(not report.lost, f"fsck gives up {report.lost}")


async def take_snapshot(work):
    model, moments = work.world.model, work.timeline.moments
    name, first = f"s{len(model.snapshots)}", len(moments) - 1
    kept = model.snapshots[name] = Kept(_Since(moments, first))
    with work.machine.attempt("snapshot create", "write"):
        await snapshots.create(work.fs.volume, name)
        kept.states, kept.exists = list(kept.states), True
        work.world.did("snapshot", name)


class _Since:
    """The states from some moment on, however many are still to come."""

    def __init__(self, moments, first):
        self._moments, self._first = moments, first

    def __iter__(self):
        return (moment.state for moment in self._moments[self._first :])


def certain_snapshot(world):
    names = [name for name, kept in world.model.snapshots.items() if kept.exists]
    return world.random.choice(names) if names else None


async def delete_snapshot(work):
    if (name := certain_snapshot(work.world)) is None or work.machine.superseded:
        return
    kept = work.world.model.snapshots[name]
    kept.exists = None
    with work.machine.attempt("snapshot delete", "write"):
        await snapshots.delete(work.fs.volume, name)
        kept.exists = False
        work.world.did("snapshot delete", name)


def _link(volume, disk):
    return next((link for link in volume.roster.links if link.name == disk.name), None)


class Replace:
    def __init__(self, world):
        suspects = [disk for disk in world.config if disk.name in world.budget.behind]
        self.old, self.new = world.random.choice(suspects or world.config), world.new_disk()
        self.details = self.old.name, self.new.name

    async def run(self, work):
        world, machine, volume = work.world, work.machine, work.fs.volume

        def switch():
            world.config[world.config.index(self.old)] = self.new
            machine.config = list(world.config)
            if self.old.name in world.budget.behind:
                world.budget.behind.remove(self.old.name)
                world.budget.behind.add(self.new.name)

        if self.old in world.config:
            new = Link(Port(machine, self.new))
            lost = await replace.replace(volume, _link(volume, self.old), new, switch)
            require(not lost or world.budget.exceeded, f"replace gave up {lost} objects")
        await requests.Retire().perform(work.fs, silent)


class Reshape:
    def __init__(self, world):
        pick, count = world.random, len(world.config)
        self.leaving = pick.sample(world.config, pick.choice([0, 0, 1, 1, count]))
        staying = count - len(self.leaving)
        count = max(2, min(5, staying + pick.choice([0, 1, 2, 3])))
        self.joining = [world.new_disk() for _ in range(count - staying)]
        self.shape = count, pick.randint(2, max(2, count - 1))
        self.scheme = pick.choice(["compact", "compact", "perfect"])
        self.details = self.scheme, self.shape, [disk.name for disk in self.leaving]

    async def run(self, work):
        world, machine, volume = work.world, work.machine, work.fs.volume
        await volume.roster.revive()
        leaving = [_link(volume, disk) for disk in self.leaving]
        staying = reshape.staying_members(volume, leaving)
        for disk in self.joining:
            if disk not in world.config:
                world.config.append(disk)
                machine.config = list(world.config)
                volume.roster.add(Link(Port(machine, disk)))
        joining = [x for disk in self.joining if (x := _link(volume, disk)).member not in staying]
        scheme = schemes.create(self.scheme, *self.shape)
        await reshape.reshape(volume, scheme, UserKeys(), joining, leaving)
        world.config = [disk for disk in world.config if disk not in self.leaving]
        machine.config = list(world.config)
        world.budget.shapes = [self.shape]


class Refresh:
    details = ()

    def __init__(self, world):
        self.copied = {name for disk in world.config for name in disk.objects}

    async def run(self, work):
        volume, since = work.fs.volume, trio.current_time()
        await reshape.refresh(volume)
        secret = (ANCHORS, COMMITS) if volume.codec.traits.cipher else (ANCHORS, COMMITS, DATA)
        if not work.machine.excused("all", since):
            for disk in work.world.config:
                left = [x for x in disk.objects if x in self.copied and x.startswith(secret)]
                require(not left, f"after refresh {disk.name} still has {left}")


async def rearrange(work, kinds=(Replace, Reshape, Reshape, Refresh)):
    """Begin one, or run again the one that was interrupted."""
    world = work.world
    if world.unfinished is None:
        plan = world.random.choice(kinds)(world)
        if isinstance(plan, Reshape) and not world.budget.widen(plan.shape):
            return
        world.unfinished = plan
    elif type(world.unfinished) not in kinds:
        return
    else:
        world.did("run again")
    plan = world.unfinished
    name = type(plan).__name__.lower()
    world.record(work.machine.name, "begins", name, *plan.details)
    with work.machine.attempt(name, "all"):
        await plan.run(work)
        world.did(name)
        if world.unfinished is plan:
            world.unfinished = None


async def refresh(work):
    await rearrange(work, [Refresh])
