"""The life of one writer: mount, check what is there, work, and close, crash or fall asleep."""

from contextlib import AsyncExitStack

import trio

from keylessfs.upkeep import requests, snapshots
from keylessfs.upkeep.background import open_tended
from keylessfs.upkeep.progress import silent
from keylessfs.volume.lease import Busy
from tests.simulation import chores, faults, readers, soundness
from tests.simulation.model import Kept, require, scan
from tests.simulation.workload import Workload


async def _open(machine, stack, **changes):
    world = machine.world
    try:
        settings = machine.settings(write=True, **changes)
        return await stack.enter_async_context(open_tended(machine.ports(), settings))
    except Busy as busy:
        holder = busy.holder and world.machines[busy.holder.pid]
        if changes.get("steal"):
            raise
        if holder and not machine.excused("all", 0):
            require(not holder.released, "a lease that was handed back keeps a writer out")
            require(not machine.outlived(busy.holder), "a dead process keeps its machine out")
    world.did("steal")
    return await _open(machine, stack, **changes, steal=True)


async def mount(machine, stack):
    """A workload on the volume, once all of it has been read; or None if it is read-only."""
    world, since = machine.world, trio.current_time()
    floor = world.model.floor
    fs = await _open(machine, stack)
    if fs.volume.writer is None:
        doubts = fs.volume.history.doubts
        world.did("read-only", fs.volume.why_read_only)
        # A commit that can't be read is passed over only if enough backends are known to lack it.
        sleeper = any(x.superseded and x.wakes_at > since - 60 for x in world.machines)
        excused = machine.excused("all" if doubts else "write", since) or (doubts and sleeper)
        require(excused, f"the volume mounts read-only: {fs.volume.why_read_only}")
        if not (doubts and all(doubt.hopeless for doubt in doubts)):
            await readers.look(machine, fs, (0, 0) if doubts else floor, since)
            return None
        await stack.aclose()
        fs = await _open(machine, stack, accept_rollback=True)  # as fsck --repair does
        if fs.volume.writer is None:
            return None
        await requests.Settle().perform(fs, silent)
    state = await scan(fs)
    if machine.superseded:
        return None
    timeline = world.model.take_over(state, (0, 0) if world.budget.exceeded else floor)
    world.did("mount", machine.name, timeline.moments[0].key)
    return Workload(machine, fs, timeline)


async def live(machine):
    world, pick = machine.world, machine.world.random
    ending = pick.choice(["close", "crash", "crash", "crash", "sleep"])
    if world.theme == "rivals" and not any(each.superseded for each in world.machines):
        ending = "sleep"
    if ending == "crash" and world.chance(0.8 if world.theme == "mounting" else 0.1):
        machine.after(pick.randint(1, 12 * len(world.config)), machine.crash)
    since = trio.current_time()
    with machine.scope, machine.attempt("a writer's mount", "write"):
        async with AsyncExitStack() as stack:
            work = await mount(machine, stack)
            if work:
                await _work(work, ending)
        if work and work.timeline:
            work.acknowledge(work.timeline.moments[-1])
            machine.released = not machine.excused("all", since)
            world.did("close")
    machine.dead = True
    machine.gone.set()


async def _work(work, ending):
    world, machine, pick = work.world, work.machine, work.pick
    if ending != "sleep" and (name := chores.certain_snapshot(world)) and world.chance(0.3):
        if ending == "crash":
            machine.after(pick.randint(1, 60), machine.crash)
        await _restore(work, name)
        return
    rounds = pick.randint(1, 2)
    for number in range(1, rounds + 1):
        errands = [chores.collect, chores.collect, chores.repair, chores.take_snapshot]
        errands += [chores.take_snapshot, chores.delete_snapshot]
        errands += [chores.refresh] if ending == "sleep" else [chores.rearrange] * 2
        favourite = errands[-1:] if world.theme in ("rivals", "rearranging") else []
        favourite += [chores.collect] if world.theme == "collecting" and number == rounds else []
        errands = pick.choices(errands, k=0 if favourite else pick.choice([0, 1, 1, 2]))
        errands = list(dict.fromkeys(errands + favourite))
        if number == rounds and ending != "close":
            calls = pick.randint(1, len(world.config) * (10 + 50 * len(errands)))
            machine.after(calls, machine.crash if ending == "crash" else machine.sleep)
        faults.back_up(world)
        async with trio.open_nursery() as nursery:
            for _ in range(pick.randint(1, 3)):
                nursery.start_soon(work.run, pick.randint(2, 7))
            for errand in errands:
                nursery.start_soon(_command, errand, work)
            if world.chance(0.5):
                nursery.start_soon(_soon, world, _strike, world)
    if ending == "sleep" and not machine.superseded:
        machine.sleep()
        await trio.sleep_until(machine.wakes_at)
        await work.run(4)
        await work.do(work.fsync)
    elif ending == "close" and world.chance(0.3):
        await _heal(work)
    elif ending == "crash" and world.chance(0.5):
        machine.crash()
        await trio.lowlevel.checkpoint()


async def _command(errand, work):
    """Its user may kill a command, while the mount that does the work lives on."""
    with trio.CancelScope() as scope:
        if work.world.chance(0.2):
            work.machine.after(work.pick.randint(1, 150), scope.cancel)
        await _soon(work.world, errand, work)
    if scope.cancelled_caught:
        work.world.did("command killed")


async def _heal(work):
    """What is only owed is paid without a command, once the disks are back."""
    world = work.world
    rival = any(machine.superseded and not machine.dead for machine in world.machines)
    if not (world.budget.harmed or world.budget.exceeded or world.unfinished or rival):
        faults.end_all(world)
        await trio.sleep(max(20, world.quiet_at - trio.current_time()))
        if not world.budget.harmed:
            await soundness.become_whole(work)
            world.budget.forgive()
            world.did("healed")


async def _strike(world):
    faults.strike(world)


async def _soon(world, errand, argument):
    for _ in range(world.random.randint(0, 30)):
        await trio.lowlevel.checkpoint()
    await trio.sleep(world.random.choice([0, 0, 0.01, 0.3]))
    await errand(argument)


async def _restore(work, name):
    world, timeline = work.world, work.timeline
    kept, present = world.model.snapshots[name], timeline.moments[-1].state
    work.timeline = None  # if this fails, either state may be the one that closing commits
    for state in list(kept.states):
        timeline.live = state
        timeline.note()
    with work.machine.attempt("restore", "write"):
        aside = await snapshots.restore(work.fs.volume, name)
        world.model.snapshots[aside] = Kept([present], exists=True)
        timeline.live = await scan(work.fs)
        require(timeline.live in kept.states, f"restoring {name} gave something else")
        timeline.note()
        work.timeline = timeline
        work.acknowledge(timeline.moments[-1])
        world.did("restore", name)
