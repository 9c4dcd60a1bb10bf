"""Every disk is restored from a backup. A host that has seen more must not be served in silence."""

from keylessfs.upkeep.background import open_tended
from keylessfs.volume.errors import RolledBack
from tests.simulation import commands
from tests.simulation.deposits import Deposits
from tests.simulation.machines import Machine
from tests.simulation.model import Violation


async def _write(world, deposits, host, **changes):
    machine = Machine(world, "writer", host)
    with machine.attempt("a writer's mount", "write"):
        async with commands.writing(machine, **changes) as fs:
            for _ in range(world.random.randint(1, 2)):
                await deposits.store(machine, fs)
    machine.dead = True
    await world.settle()


async def story(world):
    pick, deposits = world.random, Deposits(world)
    await _write(world, deposits, pick.choice("ab"))
    backups = [dict(disk.objects) for disk in world.members]
    given_up = Deposits(world)
    given_up.names = deposits.names
    for _ in range(pick.randint(1, 2)):
        await _write(world, given_up, "a")
    for disk, backup in zip(world.members, backups, strict=True):
        disk.objects = backup
    for _ in range(pick.randint(0, 4)):
        await _write(world, deposits, "c")

    machine = Machine(world, "witness", "a")
    try:
        async with open_tended(machine.ports(), machine.settings(write=world.chance(0.5))):
            raise Violation("a host is given a volume without what it wrote, in silence")
    except RolledBack:
        world.did("rollback refused")
    machine.dead = True
    await _write(world, deposits, "a", accept_rollback=True)
    machine = Machine(world, "last", "a")
    with machine.attempt("a mount after the rollback was accepted", "read"):
        async with open_tended(machine.ports(), machine.settings()) as fs:
            await deposits.require_all(fs, "after a rollback was accepted")
