"""Maintenance, as the commands ask for it, on a volume in use."""

from contextlib import nullcontext

import trio

from keylessfs.errors import Error
from keylessfs.progress import silent
from keylessfs.store.connection import Connection
from keylessfs.store.records import ANCHORS, COMMITS, DATA
from keylessfs.upkeep import requests, snapshots
from keylessfs.upkeep.gc import collection as gc
from keylessfs.upkeep.membership import replace, reshape
from keylessfs.volume.errors import ForkInTheWay
from tests.simulation import commands, faults
from tests.simulation.codings import Coding
from tests.simulation.machines import Machine
from tests.simulation.model import Kept, require
from tests.simulation.ports import Port


async def collect(work):
    leaf, purge = work.pick.randint(1, 8), work.world.chance(0.3)
    walk = work.pick.choice(["finding what is in use", "pointing files to their new place"])

    def progress(stage, done, total):
        if stage == walk and done == leaf and work.world.chance(0.5):
            faults.blind_all(work.world)

    for _ in range(work.pick.choice([0, 5])):  # short packs, for it to merge
        await work.do(work.create)
        with work.machine.attempt("checkpoint", "write"):
            await work.fs.volume.maintenance.checkpoint()
    with work.machine.attempt("gc", "write"):
        done = await gc.collect(work.fs, progress=progress, purge=purge)
        work.world.did("gc")
        if done.merged:
            work.world.did("purge" if purge else "merge")


async def repair(work):
    with work.machine.attempt("fsck --repair", "read"):
        since = trio.current_time()
        report = (await requests.Check(repair=True).perform(work.fs, silent)).report
        work.world.did("fsck")
        if not work.machine.excused("read", since):
            require(not report.lost, f"fsck gives up {report.lost}")


async def resolve_forks(work):
    # To a writer that was taken over, its successor's work looks like a fork.
    if (forks := await work.fs.volume.forks()) and not work.machine.superseded:
        for fork in forks:
            writer = work.world.writer_of[fork.tip.epoch]
            excused = not writer.released or work.world.budget.exceeded
            require(excused, f"{writer.name} left in good order, and its commit is a fork")
        settled = await requests.CommitRepair().perform(work.fs, silent)
        work.world.did("fork resolved")
        if not all(fork.resolved for fork in settled.forks):
            # A fenced writer's last commit may come after gc has taken what it builds on.
            await requests.CommitRepair(salvage=True).perform(work.fs, silent)
            work.world.did("fork salvaged")


async def repair_from_elsewhere(work):
    """It takes no lease, so nothing keeps it from running beside the writer's own work."""
    machine = Machine(work.world, "fsck", "c")
    try:
        await commands.ask(machine, requests.Check(repair=True))
        work.world.did("fsck beside a writer")
    except Error as error:
        work.world.record(machine.name, "fails:", error)  # the writer may overtake it
    finally:
        machine.dead = True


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
        await work.fs.volume.maintenance.delete_snapshot(name)
        kept.exists = False
        work.world.did("snapshot delete", name)


def link_to(volume, place):
    return next((conn for conn in volume.roster.conns if conn.name == place.name), None)


class Replace:
    names_places = True

    def __init__(self, world):
        suspects = [place for place in world.config if place.disk.name in world.budget.behind]
        self.old, self.new = world.random.choice(suspects or world.config), world.new_place()
        self.details = self.old.name, self.new.name
        world.fewest.spoiled.add(self.new.disk.name)  # it gets none of the older states

    def has_unseated(self, world):
        """Once the new place is complete, the old one counts as absent until the config follows."""
        is_complete = any(name.startswith(ANCHORS) for name in self.new.disk.objects)
        return is_complete and self.old in world.config

    async def run(self, work):
        world, machine, volume = work.world, work.machine, work.fs.volume

        def switch():
            world.former_configs.append(world.config)
            world.reconfigure([self.new if x is self.old else x for x in world.config])
            machine.config = list(world.config)
            if self.old.disk.name in world.budget.behind:
                world.budget.behind.remove(self.old.disk.name)
                world.budget.behind.add(self.new.disk.name)

        if self.old in world.config:
            new = Connection(Port(machine, self.new))
            try:
                lost = await replace.replace(volume, link_to(volume, self.old), new, switch)
            finally:
                if self.has_unseated(world):
                    world.budget.lag(self.old.disk)
            require(not lost or world.budget.exceeded, f"replace gave up {lost} objects")
        await requests.Retire(self.new.url).perform(work.fs, silent)


class Reshape:
    names_places = True

    def __init__(self, world):
        pick, count = world.random, len(world.config)
        self.before = list(world.config)
        leaving = 0 if world.theme == "swapping" else pick.choice([0, 0, 1, 1, count])
        self.leaving = pick.sample(world.config, max(leaving, count - 5))
        staying = count - len(self.leaving)
        count = max(2, min(5, staying + pick.choice([0, 1, 2, 3])))
        self.joining = [world.new_place() for _ in range(count - staying)]
        self.shape = count, pick.randint(2, max(2, count - 1))
        scheme = pick.choice(["compact", "compact", "compact", "perfect", "perfect", "sec"])
        keyed = scheme == "sec" and world.coding.has_key_file
        self.coding = Coding(scheme, *self.shape, has_key_file=keyed)
        self.details = self.coding, [place.name for place in self.leaving]
        after = [place for place in self.before if place not in self.leaving] + self.joining
        self.sides = [(world.coding, self.before), (self.coding, after)]

    async def run(self, work):
        world, machine, volume = work.world, work.machine, work.fs.volume
        await volume.roster.revive()
        leaving = [link_to(volume, place) for place in self.leaving]
        staying = reshape.staying_members(volume, leaving)
        for place in self.joining:
            if place not in world.config:
                world.reconfigure([*world.config, place])
                machine.config = list(world.config)
                volume.roster.add(Connection(Port(machine, place)))
        joining = [x for new in self.joining if (x := link_to(volume, new)).member not in staying]
        world.exposure.chosen.add(self.coding.terms)
        if world.coding.has_key_file and not self.coding.has_key_file:
            world.only_host = machine.host
        await reshape.reshape(volume, self.coding.create(), self.coding.keys, joining, leaving)
        world.reconfigure([place for place in world.config if place not in self.leaving])
        if world.config != self.before:
            world.former_configs.append(self.before)
        machine.config = list(world.config)
        world.coding, world.budget.shapes, world.only_host = self.coding, [self.shape], None


class Refresh:
    names_places = False
    details = ()

    def __init__(self, world):
        self.copied = {name for disk in world.members for name in disk.objects}

    async def run(self, work):
        volume, since = work.fs.volume, trio.current_time()
        notes = (await requests.Refresh().perform(work.fs, silent)).notes
        if any("gc --purge --force" in note for note in notes):
            work.world.fewest.let_go()
            await gc.collect(work.fs, purge=True, force=True)
        secret = (ANCHORS, COMMITS) if volume.codec.traits.cipher else (ANCHORS, COMMITS, DATA)
        if not work.machine.excused("all", since):
            for disk in work.world.members:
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
    for _ in range(3 if plan.names_places else 0):
        work.machine.after(work.pick.randint(1, 150 * len(world.config)), world.fewest.check_soon)
    moving = world.fewest.rearranging() if plan.names_places else nullcontext()
    with work.machine.attempt(name, "all"), moving:
        try:
            await plan.run(work)
        except ForkInTheWay:
            await resolve_forks(work)
            await plan.run(work)
        world.did(name)
        if world.unfinished is plan:
            world.unfinished = None


async def refresh(work):
    await rearrange(work, [Refresh])


async def refresh_twice(work):
    async with trio.open_nursery() as nursery:
        nursery.start_soon(refresh, work)
        nursery.start_soon(refresh, work)


async def move(work):
    await rearrange(work, [Replace, Reshape])
