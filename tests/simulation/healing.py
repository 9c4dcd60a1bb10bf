"""A writer waits for its disks to be made whole."""

import trio

from tests.simulation import chores, faults, soundness


async def heal(work):
    """What is only owed is paid without a command, once the disks are back."""
    world = work.world
    rival = any(machine.superseded and not machine.dead for machine in world.machines)
    unable = rival or work.machine.config != world.config
    if not (world.budget.harmed or world.budget.exceeded or world.unfinished or unable):
        faults.end_all(world)
        await trio.sleep(max(20, world.quiet_at - trio.current_time()))
        if not world.budget.harmed:
            await soundness.become_whole(work)
            world.budget.forgive()
            world.did("healed")


async def outlast_a_sleeper(work):
    """Disks are lost and made whole, one at a time, before the earlier writer wakes."""
    world = work.world
    for remaining in range(work.pick.randint(1, 2), -1, -1):
        faults.end_all(world)
        await trio.sleep(max(20, world.quiet_at - trio.current_time()))
        if world.budget.exceeded or world.unfinished:
            return
        if world.budget.harmed:
            await chores.repair(work)
        await soundness.become_whole(work)
        world.budget.forgive()
        if remaining:
            faults.wipe(world)
    await trio.sleep_until(max(each.wakes_at for each in world.machines) + 30)
