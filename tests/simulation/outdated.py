"""Commands from a host whose config still lists the places of an earlier day."""

from keylessfs.store.connection import Connection
from keylessfs.upkeep import requests
from keylessfs.upkeep.background import open_tended
from keylessfs.upkeep.membership import replace
from tests.simulation import chores, commands, writers
from tests.simulation.machines import Machine
from tests.simulation.model import Violation
from tests.simulation.ports import Port


async def visit(world):
    machine = Machine(world, "outdated", "old")
    machine.config = world.random.choice(world.former_configs)
    world.did("outdated config", *(place.name for place in machine.config))
    if world.chance(0.7):
        with machine.attempt("fsck --repair", "read"):
            await commands.ask(machine, requests.Check(repair=True))
    if world.chance(0.3):
        with machine.attempt("replace", "all"):
            await _replace_again(machine)
    unlisted = [place.disk for place in world.config if place not in machine.config]
    if world.chance(0.7) and all(map(world.budget.detain, unlisted)):
        await writers.live(machine)
    machine.dead = True


async def _replace_again(machine):
    """The place that it names has left, so there is no member that it could stand for."""
    world = machine.world
    gone = [place for place in machine.config if place not in world.config]
    if not gone:
        return
    old, new = world.random.choice(gone), world.new_place()

    def switch():
        raise Violation(f"replacing {old.name}, which has left, unseats another backend")

    async with open_tended(machine.ports(), machine.settings()) as fs:
        conn = chores.link_to(fs.volume, old)
        await replace.replace(fs.volume, conn, Connection(Port(machine, new)), switch)
