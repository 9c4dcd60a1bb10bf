"""The life of one writer: mount, check what is there, work, and close, crash or fall asleep."""

from contextlib import AsyncExitStack

import trio

from keylessfs.progress import silent
from keylessfs.upkeep import requests
from keylessfs.upkeep.background import open_tended
from keylessfs.volume.errors import Busy, Forked
from tests.simulation import chores, errands, faults, healing, readers
from tests.simulation.fewest import are_level
from tests.simulation.model import Kept, require, scan
from tests.simulation.workload import Workload


async def _open(machine, stack, **changes):
    world = machine.world
    try:
        settings = machine.settings(write=True, **changes)
        return await stack.enter_async_context(open_tended(machine.ports(), settings))
    except Forked:
        require(machine.may_have_noted_a_fork(), "a host is refused for a fork that can't be")
        fs = await _open(machine, stack, **changes, accept_fork=True)
        if fs.volume._state.writer:
            await requests.CommitRepair().perform(fs, silent)  # as fsck --repair does
        return fs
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
    fs, word = await _open(machine, stack), {}
    reshaping = isinstance(world.unfinished, chores.Reshape)
    for coding in (world.unfinished.coding, world.coding) if reshaping else ():
        if "under [volume]" in (fs.volume.why_read_only or ""):
            # This host has not heard of this reshape or the last, and asks the user to confirm it.
            word = {"declared": coding.declared}
            await stack.aclose()
            fs = await _open(machine, stack, **word)
    if reshaping and "this machine last used" in (fs.volume.why_read_only or ""):
        # A config can't confirm both, so the user takes the manual's step for that.
        await stack.aclose()
        (machine.settings().notes / f"{world.secret.volume_id.hex()}-layouts").unlink()
        fs = await _open(machine, stack, **word)
    if fs.volume._state.writer is None:
        doubts = fs.volume._state.history.doubts
        world.did("read-only", fs.volume.why_read_only)
        # A commit that can't be read is passed over only if enough backends are known to lack it.
        sleeper = any(x.superseded and x.wakes_at > since - 60 for x in world.machines)
        excused = machine.excused("all" if doubts else "write", since) or (doubts and sleeper)
        require(excused, f"the volume mounts read-only: {fs.volume.why_read_only}")
        if not (doubts and all(doubt.hopeless for doubt in doubts)):
            await readers.look(machine, fs, (0, 0) if doubts else floor, since)
            return None
        await stack.aclose()
        fs = await _open(machine, stack, **word, accept_rollback=True)  # as fsck --repair does
        if fs.volume._state.writer is None:
            return None
        await requests.CommitRepair().perform(fs, silent)
    state = await scan(fs)
    if machine.superseded:
        return None
    timeline = world.model.take_over(state, (0, 0) if world.budget.exceeded else floor)
    for earlier in world.machines[: machine.pid]:
        earlier.overtaken = earlier.superseded
    if world.fewest.floor and timeline.moments[0].key < world.fewest.floor:
        world.fewest.let_go()  # only past the budget: a quorum has lied about the newest commit
    world.did("mount", machine.name, timeline.moments[0].key)
    return Workload(machine, fs, timeline)


async def live(machine):
    world, pick = machine.world, machine.world.random
    ending = pick.choice(["close", "crash", "crash", "crash", "sleep"])
    if world.theme in ("rivals", "fencing") and not any(each.superseded for each in world.machines):
        ending = "sleep"
    if ending == "crash" and world.chance(0.8 if world.theme == "mounting" else 0.1):
        machine.after(pick.randint(1, 12 * len(world.config)), machine.crash)
    if machine.config != world.config and ending == "sleep":
        ending = "close"  # its caller waits for it, so no other writer would take over
    for _ in range(2 if world.theme == "lagging" else 1):
        machine.after(pick.randint(1, 80 * len(world.config)), world.fewest.check_soon)
    since = trio.current_time()
    with machine.scope, machine.attempt("a writer's mount", "write"):
        async with AsyncExitStack() as stack:
            work = await mount(machine, stack)
            if work:
                level = are_level(world, work.fs.volume.chain)
                await _work(work, ending)
        if work and work.timeline:
            work.acknowledge(work.timeline.moments[-1])
            machine.released = not machine.excused("all", since)
            world.did("close")
            if level and machine.released and not world.unfinished:
                # Nothing was owed and nothing went wrong, so closing means all n, however slow.
                world.fewest.raise_to(work.timeline.moments[-1])
    machine.dead = True
    if world.budget.behind:
        world.fewest.check_soon()
    machine.gone.set()


async def _work(work, ending):
    world, machine, pick = work.world, work.machine, work.pick
    if ending != "sleep" and (name := chores.certain_snapshot(world)) and world.chance(0.3):
        if ending == "crash":
            machine.after(pick.randint(1, 60), machine.crash)
        await _restore(work, name)
        return
    if world.theme == "fencing" and any(each.asleep for each in world.machines):
        await healing.outlast_a_sleeper(work)
    rounds = pick.randint(1, 2)
    for number in range(1, rounds + 1):
        chosen = errands.choose(work, ending, last=number == rounds)
        idles = ending == "sleep" and world.theme == "fencing"
        if number == rounds and ending != "close" and not idles:
            calls = pick.randint(1, len(world.config) * (10 + 50 * len(chosen)))
            machine.after(calls, machine.crash if ending == "crash" else machine.sleep)
        faults.back_up(world)
        async with trio.open_nursery() as nursery:
            for _ in range(pick.randint(1, 3)):
                nursery.start_soon(work.run, pick.randint(2, 7))
            for errand in chosen:
                nursery.start_soon(errands.command, errand, work)
            if world.chance(0.5) and not idles:
                nursery.start_soon(errands.soon, world, errands.strike, work)
    if ending == "sleep" and not machine.superseded:
        machine.sleep()
        await trio.sleep_until(machine.wakes_at)
        await work.run(4)
        await work.do(work.fsync)
    elif ending == "close" and world.chance(0.3):
        await healing.heal(work)
    elif ending == "crash" and world.chance(0.5):
        machine.crash()
        await trio.lowlevel.checkpoint()


async def _restore(work, name):
    world, timeline = work.world, work.timeline
    kept, present = world.model.snapshots[name], timeline.moments[-1].state
    work.timeline = None  # if this fails, either state may be the one that closing commits
    for state in list(kept.states):
        timeline.live = state
        timeline.note()
    with work.machine.attempt("restore", "write"):
        aside = await work.fs.volume.maintenance.restore_snapshot(name)
        world.model.snapshots[aside] = Kept([present], exists=True)
        timeline.live = await scan(work.fs)
        require(timeline.live in kept.states, f"restoring {name} gave something else")
        timeline.note()
        work.timeline = timeline
        work.acknowledge(timeline.moments[-1])
        world.did("restore", name)
