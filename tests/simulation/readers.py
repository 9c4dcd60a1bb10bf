"""Read-only mounts beside the writer: of the newest commit, or of a snapshot."""

import errno

import trio

from keylessfs.upkeep.background import open_tended
from keylessfs.volume.errors import NoSnapshot, Stale
from tests.simulation.machines import Machine
from tests.simulation.model import State, Violation, require, scan


async def follow(world):
    machine, floor, since = Machine(world, "reader"), world.model.floor, trio.current_time()
    with machine.attempt("a reader's mount", "read"):
        async with open_tended(machine.ports(), machine.settings()) as fs:
            for _ in range(world.random.randint(2, 3)):
                with machine.attempt("a reader's scan", "read"):
                    await look(machine, fs, floor, since)
                await trio.sleep(world.random.choice([0, 1, 6]))
                floor, since = world.model.floor, trio.current_time()
                await trio.sleep(world.settings.poll_interval)
    machine.dead = True


async def survive(world):
    """Take away as many disks as the volume should still be able to lose, and read it all."""
    if any(machine.superseded and not machine.dead for machine in world.machines):
        return
    budget, floor, since = world.budget, world.model.floor, trio.current_time()
    suspect = budget.behind | budget.unwell(since)
    if len(suspect) > budget.spare or budget.exceeded:
        return
    sound = [place for place in world.config if place.disk.name not in suspect]
    kept = world.random.sample(sound, min(len(sound), len(world.config) - budget.spare))
    machine = Machine(world, "survivor", "new")
    with machine.attempt("reading from the fewest disks", "read"):
        async with open_tended(machine.ports(kept), machine.settings()) as fs:
            await look(machine, fs, floor, since)
    machine.dead = True


async def look(machine, fs, floor, since):
    world, seen = machine.world, State({}, {})
    await fs.volume.follow()
    view = fs.volume._state.view
    try:
        await scan(fs, seen)
    except OSError as error:
        require(
            error.errno == errno.ESTALE and fs.volume._state.view is not view,
            f"a reader met {error}",
        )
    finally:
        for number, content in seen.inodes.items():
            right = content.data is None or (number, content.data) in world.model.contents
            require(right, "a reader read wrong bytes")
    if fs.volume._state.view is view:
        world.did("reader's scan")
        world.model.match(seen, (0, 0) if machine.excused("read", since) else floor, machine.name)


async def read_snapshot(world, name):
    machine, kept = Machine(world, "visitor"), world.model.snapshots[name]
    before, since = kept.exists, trio.current_time()
    with machine.attempt("reading a snapshot", "read"):
        try:
            async with open_tended(machine.ports(), machine.settings(snapshot=name)) as fs:
                for _ in range(world.random.randint(1, 2)):
                    state = await scan(fs)
                    require(state in kept.states, f"snapshot {name} has changed")
                    kept.states = [state]
                    world.did("snapshot read", name)
                    await trio.sleep(world.settings.poll_interval)
            wrong = before is False
        except (NoSnapshot, Stale):
            wrong = before and kept.exists
        if wrong and not machine.excused("read", since):
            raise Violation(f"snapshot {name} {'is lost' if before else 'is back'}")
    machine.dead = True
