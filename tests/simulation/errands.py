"""What goes on beside a writer's file operations: which commands and faults, and when."""

import trio

from tests.simulation import chores, faults, impostors


def choose(work, ending, *, last):
    world, pick = work.world, work.pick
    errands = [chores.collect, chores.collect, chores.repair, chores.repair_from_elsewhere]
    errands += [chores.take_snapshot, chores.take_snapshot, chores.delete_snapshot]
    if work.machine.config == world.config and world.theme not in ("lagging", "fencing"):
        sleeps = ending == "sleep"
        errands += [chores.refresh] if sleeps else [chores.refresh_twice, *[chores.rearrange] * 2]
        if world.theme in ("rivals", "rearranging"):
            return errands[-1:]
        if world.theme == "outdated" and not (sleeps or world.former_configs):
            return [chores.move]
    if world.theme == "collecting" and last:
        return [chores.collect] * pick.choice([1, 1, 2])
    if world.theme == "impostors" and last:
        return [_impersonate]
    chosen = dict.fromkeys(pick.choices(errands, k=pick.choice([0, 1, 1, 2])))
    if chores.rearrange in chosen:
        chosen.pop(chores.refresh_twice, None)
    return list(chosen)


async def _impersonate(work):
    impostors.strike(work)
    await work.pick.choice([chores.repair, chores.repair_from_elsewhere])(work)


async def command(errand, work):
    """Its user may kill a command, while the mount that does the work lives on."""
    with trio.CancelScope() as scope:
        if work.world.chance(0.2):
            work.machine.after(work.pick.randint(1, 150), scope.cancel)
        await soon(work.world, errand, work)
    if scope.cancelled_caught:
        work.world.did("command killed")


async def strike(work):
    if work.world.theme == "lagging":
        faults.unplug(work.world, work.pick.choice([5, 40, 200]))
    else:
        faults.strike(work.world)


async def soon(world, errand, argument):
    for _ in range(world.random.randint(0, 30)):
        await trio.lowlevel.checkpoint()
    await trio.sleep(world.random.choice([0, 0, 0.01, 0.3]))
    await errand(argument)
