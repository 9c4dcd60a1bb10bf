"""Two hosts write while neither sees all of the other's work. None of it may vanish in silence."""

from contextlib import contextmanager

import trio

from keylessfs.errors import Error
from keylessfs.fs.records import ROOT
from keylessfs.progress import silent
from keylessfs.upkeep import requests
from keylessfs.upkeep.background import open_tended
from keylessfs.upkeep.gc import collection as gc
from tests.simulation import commands
from tests.simulation.deposits import Deposits
from tests.simulation.machines import Machine
from tests.simulation.model import require
from tests.simulation.syncing import SyncClient


@contextmanager
def _unless_refused(machine):
    """While changes are on their way, any command may fail."""
    try:
        yield
    except* Error as errors:  # a crash may come while one is on its way out
        machine.world.record(machine.name, "fails:", errors.exceptions[0])


async def _write(world, deposits, host, collect):
    machine = Machine(world, "writer", host)
    if world.chance(0.3):
        machine.after(world.random.randint(20, 40 * len(world.config)), machine.crash)
    with machine.scope, _unless_refused(machine):
        async with commands.writing(machine) as fs:
            if not deposits.names:
                await deposits.leave_scratch(fs)
            elif collect and await fs.lookup(ROOT, b"scratch"):
                await fs.unlink(ROOT, b"scratch")
            for _ in range(world.random.randint(1, 3)):
                await deposits.store(machine, fs)
                await trio.sleep(world.random.choice([0, 0, 1]))
            if collect:
                await gc.collect(fs)
                world.did("gc")
        machine.released = True
    machine.dead = True


async def _require_told(world, deposits, host):
    machine = Machine(world, "status", host)
    with machine.attempt("status", "read"):
        async with open_tended(machine.ports(), machine.settings(accept_fork=True)) as fs:
            forks = (await requests.Status().perform(fs, silent)).forks
            missing = await deposits.missing(fs)
        names = [deposits.names[content] for content in missing]
        require(forks or not missing, f"the acknowledged {names} are gone, and no fork is reported")
        writers = [deposits.acknowledged[content] for content in missing]
        if any(writer.released for writer in writers):
            require(any(x.acknowledged for x in forks), "a command's work is in a quiet fork")
        if missing:
            world.did("fork reported")


async def story(world):
    pick, deposits = world.random, Deposits(world)
    await _write(world, deposits, "a", collect=False)
    await world.settle()
    client = SyncClient(world)
    for _ in range(pick.randint(1, 2)):
        client.offline_until = trio.current_time() + pick.choice([0, 5, 100])
        async with trio.open_nursery() as nursery:
            for host in pick.choice(["ab", "ba", "aba", "bab"]):
                collect = world.chance(0.15)
                if world.chance(0.3):
                    nursery.start_soon(_write, world, deposits, host, collect)
                else:
                    await _write(world, deposits, host, collect=collect)
                await trio.sleep(pick.choice([0, 0.5, 10]))
    await world.settle()
    await _require_told(world, deposits, pick.choice("abc"))
    if world.chance(0.6):
        await _write(world, deposits, pick.choice("abc"), collect=True)
        await world.settle()
        await _require_told(world, deposits, pick.choice("abc"))

    machine = Machine(world, "fsck", pick.choice("abc"))
    with machine.attempt("fsck --repair", "read"):
        await commands.repair(machine)
    machine.dead = True
    await world.settle()
    machine = Machine(world, "last", machine.host)
    with machine.attempt("a mount after repair", "read"):
        async with commands.writing(machine) as fs:
            await gc.collect(fs)
            await deposits.require_all(fs, "after repair")
