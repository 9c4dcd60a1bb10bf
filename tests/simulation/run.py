"""Run one seed."""

import dataclasses
import gc
import logging
import warnings
from contextlib import contextmanager

import trio
import trio.testing
from trio._core import _run as scheduler

from keylessfs import schemes
from keylessfs.fs.filesystem import create_filesystem
from keylessfs.store.secret import Secret
from tests.simulation import chores, ending, faults, readers, writers
from tests.simulation.model import require
from tests.simulation.workload import OWNER
from tests.simulation.world import Machine, World

_PATIENCE = 10_000.0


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
    machine, drawn = Machine(world, "init"), []
    settings = machine.settings()

    def random(size):
        drawn.append(world.random.randbytes(size))
        return drawn[-1]

    settings = dataclasses.replace(settings, host=dataclasses.replace(settings.host, random=random))
    scheme = schemes.create(world.scheme, len(world.config), world.threshold)
    volume_id = await create_filesystem(machine.ports(), scheme, OWNER, settings)
    world.secret = Secret(drawn[0])
    world.settings = dataclasses.replace(world.settings, volume_id=volume_id)
    world.record("a volume of", world.scheme, world.budget.shapes, world.settings.sizes)


async def _story(world):
    await _create(world)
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
            if world.chance(0.7 if world.theme == "mounting" else 0.25):
                faults.strike(world)
            await trio.sleep(world.random.choice([0, 0, 0.02, 2, 60]))
    await ending.conclude(world)


async def _main(world):
    async with trio.open_nursery() as world.nursery:
        with trio.move_on_after(_PATIENCE) as patience:
            await _story(world)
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


def simulate(seed):
    world = World(seed)
    with _repeatable(world, seed):
        try:
            trio.run(_main, world, clock=trio.testing.MockClock(autojump_threshold=0))
        except Exception as error:
            while isinstance(error, ExceptionGroup):
                error = error.exceptions[0]
            return Outcome(world, world.broken or error)
    return Outcome(world, world.broken)
