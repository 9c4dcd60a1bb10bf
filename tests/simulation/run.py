"""Run one seed."""

import dataclasses
import gc
import logging
import os
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path

import trio
import trio.testing
from trio._core import _run as scheduler

from keylessfs.fs.filesystem import create_filesystem
from keylessfs.store.secret import Secret
from tests.simulation import (
    chores,
    ending,
    faults,
    forks,
    inbox,
    outdated,
    readers,
    rollback,
    sharing,
    writers,
)
from tests.simulation.machines import Machine
from tests.simulation.model import require
from tests.simulation.workload import OWNER
from tests.simulation.world import World

_PATIENCE = 10_000.0
_IN_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None


@dataclasses.dataclass
class Outcome:
    world: World
    failure: BaseException | None

    def lines(self):
        """The trace, with each share's name spelled out as the object it belongs to."""
        secret = self.world.secret

        def spell(word):
            if isinstance(word, tuple) and all(isinstance(each, str) for each in word):
                return f"[{', '.join(map(spell, word))}]"
            if isinstance(word, str) and (parsed := secret.parse(word)):
                x = parsed[0]
                return f"{x.kind.name.lower()} {x.epoch >> 32}.{x.number}.{x.nonce[:2].hex()}"
            return str(word)

        return [f"{at:9.3f} {' '.join(map(spell, words))}" for at, *words in self.world.trace]


async def _create(world):
    machine = Machine(world, "init")
    settings = machine.settings()

    def random(size):
        drawn = world.random.randbytes(size)
        world.secret = world.secret or Secret(drawn)  # which is the first thing to be drawn
        return drawn

    settings = dataclasses.replace(settings, host=dataclasses.replace(settings.host, random=random))
    volume_id = await create_filesystem(machine.ports(), world.coding.create(), OWNER, settings)
    machine.dead = True
    world.settings = dataclasses.replace(world.settings, volume_id=volume_id)
    world.record("a volume of", world.coding, world.theme, world.settings.sizes)


async def _one_writer_after_another(world):
    async with trio.open_nursery() as nursery:
        for _ in range(world.random.randint(2, 4 if world.theme == "mounting" else 3)):
            if world.chance(0.15):
                nursery.start_soon(readers.follow, world)
            if world.chance(0.4) and (name := chores.certain_snapshot(world)):
                nursery.start_soon(readers.read_snapshot, world, name)
            machine = Machine(world, "writer", world.random.choice("aab"))
            nursery.start_soon(writers.live, machine)
            await machine.gone.wait()
            if world.chance(0.2):
                await readers.survive(world)
            rival = any(each.superseded and not each.dead for each in world.machines)
            if world.former_configs and not (rival or world.unfinished) and world.chance(0.7):
                await outdated.visit(world)
            if world.theme in ("lagging", "fencing") and world.chance(0.6):
                faults.unplug(world, 15 if world.theme == "fencing" else 100)
            elif world.chance(0.7 if world.theme == "mounting" else 0.25):
                faults.strike(world)
            await trio.sleep(world.random.choice([0, 0, 0.02, 2, 60]))
    await ending.conclude(world)


_STORIES = {
    "forks": forks.story,
    "rollback": rollback.story,
    "inbox": inbox.story,
    "sharing": sharing.story,
}


async def _main(world):
    async with trio.open_nursery() as world.nursery:
        with trio.move_on_after(_PATIENCE) as patience:
            await _create(world)
            async with trio.open_nursery() as world.checks:
                await _STORIES.get(world.theme, _one_writer_after_another)(world)
        require(not patience.cancelled_caught, "something waits for ever")
        world.nursery.cancel_scope.cancel()


class _Log(logging.Handler):
    def __init__(self, world):
        super().__init__()
        self.world = world

    def emit(self, record):
        self.world.record("log:", record.getMessage())


@contextmanager
def _repeatable(world, seed):
    """trio's own switch for a seeded order of tasks; and no collector to empty weak caches."""
    logger, handler = logging.getLogger("keylessfs"), _Log(world)
    before = scheduler._ALLOW_DETERMINISTIC_SCHEDULING, logger.propagate
    scheduler._ALLOW_DETERMINISTIC_SCHEDULING, logger.propagate = True, False
    scheduler._r.seed(seed)
    logger.addHandler(handler)
    gc.disable()
    try:
        with warnings.catch_warnings():
            # A crash leaves generators unfinished, as it is meant to.
            warnings.filterwarnings("ignore", "Async generator", ResourceWarning)
            yield
    finally:
        gc.enable()
        logger.removeHandler(handler)
        scheduler._ALLOW_DETERMINISTIC_SCHEDULING, logger.propagate = before


def simulate(seed, lined=False, shared=False):
    world = World(seed, lined, shared)
    with _repeatable(world, seed), tempfile.TemporaryDirectory(dir=_IN_MEMORY) as notes:
        world.notes = Path(notes)
        try:
            trio.run(_main, world, clock=trio.testing.MockClock(autojump_threshold=0))
        except Exception as error:
            while isinstance(error, ExceptionGroup):
                error = error.exceptions[0]
            return Outcome(world, world.broken or error)
    return Outcome(world, world.broken)
