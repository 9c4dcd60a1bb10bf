"""Once the faults are over, the volume must become whole, small, and readable from any m."""

from contextlib import AsyncExitStack
from types import SimpleNamespace

import trio

from keylessfs.upkeep import requests
from keylessfs.upkeep.background import open_tended
from tests.simulation import (
    chores,
    commands,
    faults,
    lost_packs,
    readers,
    salvage,
    soundness,
    writers,
)
from tests.simulation.machines import Machine
from tests.simulation.model import require, scan


async def calm(world):
    """End the faults, and repair if a disk has lost anything: what is only owed must heal."""
    faults.end_all(world)
    await trio.sleep(max(0, world.quiet_at - trio.current_time()) + 60)
    while world.budget.harmed and (refused := await _repair(world)):
        # Repair may not guess who a disk is that shows another's files. Its user empties it.
        for disk in refused:
            disk.objects, disk.has_posed = {}, False
            world.did("impostor emptied", disk.name)


async def _repair(world):
    """Gives the impostors that it would not write to."""
    machine, refused = Machine(world, "fsck"), set()
    with machine.attempt("fsck --repair", "read"):
        report = (await commands.ask(machine, requests.Check(repair=True))).report
        world.did("repair", report)
        require(world.budget.exceeded or not report.lost, "repair lost files")
        refused = {row.name for row in report.backends if not row.repairable}
    machine.dead = True
    return [x.disk for x in world.config if x.name in refused and x.disk.has_posed]


async def _replace_again(world, plan):
    """A volume that needs the old place for its quorum is read-only until then."""
    machine = Machine(world, "replace")
    settings = machine.settings(write=True, steal=True)
    async with open_tended(machine.ports(), settings) as fs:
        if not fs.volume.writable:
            await plan.run(SimpleNamespace(world=world, machine=machine, fs=fs))
    machine.dead = True


async def conclude(world):
    await calm(world)
    if world.budget.exceeded:
        world.did("past the budget")
        await readers.follow(world)
        await salvage.salvage(world)
        return
    if isinstance(plan := world.unfinished, chores.Replace) and plan.has_unseated(world):
        await _replace_again(world, plan)
    machine = Machine(world, "last")
    async with AsyncExitStack() as stack:
        work = await writers.mount(machine, stack)
        require(work, "the volume stays read-only after repair")
        world.budget.forgive()
        if world.unfinished:
            await chores.rearrange(work)
        await soundness.become_whole(work)
        await soundness.become_small(work)
        # The reserve of a tiny disk is no match for the padding of very many tiny nodes.
        if all(x.tells_space for x in world.members) and world.settings.sizes.node >= 1024:
            await soundness.fill_and_free(work)
    work.acknowledge(work.timeline.moments[-1])
    machine.dead = True

    ((_, threshold),) = world.budget.shapes
    every, world.config = world.config, world.random.sample(world.config, threshold)
    machine = Machine(world, "few", "new")
    async with open_tended(machine.ports(), machine.settings()) as fs:
        require(await scan(fs) == work.timeline.moments[-1].state, "m backends give another state")
    if name := chores.certain_snapshot(world):
        await readers.read_snapshot(world, name)
    if world.chance(0.25):
        machine.dead, world.config = True, every
        salvage.lose_objects(world)
        await salvage.salvage(world, only_data_lost=True)
    elif world.settings.compression and world.chance(0.25):
        machine.dead, world.config = True, every
        await lost_packs.store_again(world)
