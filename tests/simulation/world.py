"""All that one seed decides and owns: disks, machines, the model and the trace."""

import dataclasses
import math
import random
from collections import Counter
from contextlib import contextmanager

import trio

from keylessfs.errors import Error
from keylessfs.store.host import Host
from keylessfs.volume.holder import Holder
from keylessfs.volume.lease import Fenced
from keylessfs.volume.settings import Settings, Sizes
from tests.simulation.budget import Budget
from tests.simulation.disks import Disk, Port
from tests.simulation.model import Model, Violation, require

SHAPES = [(2, 2), (3, 2), (3, 2), (3, 2), (3, 2), (4, 2), (4, 3), (5, 3), (5, 3), (5, 2)]
_MOST_CALLS = 30_000
_START = 1_800_000_000


class World:
    def __init__(self, seed):
        self.random = pick = random.Random(seed)
        self.trace = []
        self.tally = Counter()
        self.model = Model()
        self.nursery = self.secret = self.broken = None
        self.machines = []
        self.disks = []
        self.calls = 0
        self.quiet_at = 0.0
        """When the last late request lands."""
        self.unfinished = None
        """A replace, reshape or refresh that has to be run again."""

        count, self.threshold = pick.choice(SHAPES)
        self.config = [self.new_disk() for _ in range(count)]
        self.scheme = pick.choice(["compact", "compact", "compact", "perfect"])
        self.budget = Budget(self, (count, self.threshold), reckless=pick.random() < 0.1)
        self.theme = pick.choice(["any", "any", "collecting", "rivals", "rearranging", "mounting"])
        """Rare meetings of faults become common in the seeds that dwell on them."""
        self.latency = pick.choice([0, 0, 0.002, 0.02])
        self.tears = pick.random() < 0.3
        self.peeks = pick.random() < 0.5
        pack = pick.choice([8, 16, 32]) << 10
        self.settings = Settings(
            cache_size=pick.choice([0, 8 << 10, 1 << 20]),
            compression=pick.random() < 0.7,
            sizes=Sizes(
                pack=pack,
                block=pick.choice([pack, pack // 2]),
                node=pick.choice([160, 400, 1024, 4096]),
                inline=pick.choice([0, 2000, 16 << 10]),
                chain=pick.choice([2, 4, 16]),
                journal=pick.choice([4 << 10, 64 << 10]),
                changes=pick.choice([4 << 10, 64 << 10, 64 << 10]),
                garbage=pick.choice([16 << 10, 1 << 20, 1 << 20]),
                packs_a_pass=pick.choice([2, 64]),
            ),
        )

    def new_disk(self):
        disk = Disk(len(self.disks))
        disk.tells_space = self.random.random() < 0.5
        self.disks.append(disk)
        return disk

    def record(self, *words):
        self.trace.append((trio.current_time(), *words))

    def did(self, what, *details):
        self.tally[what] += 1
        self.record("--", what, *details)

    def chance(self, odds):
        return self.random.random() < odds

    def later(self, seconds, effect):
        async def wait():
            await trio.sleep(seconds)
            effect()

        self.quiet_at = max(self.quiet_at, trio.current_time() + seconds)
        self.nursery.start_soon(wait)


class Machine:
    """One process. It is also the `Process` that its lease describes."""

    def __init__(self, world, role, host="a"):
        self.world = world
        self.pid = len(world.machines)
        self.name = f"{role}{self.pid}"
        self.host = host
        self.config = list(world.config)
        self.scope = trio.CancelScope()
        self.gone = trio.Event()
        """Set once it has ended or fallen asleep."""
        self.dead = self.superseded = self.released = False
        self.wakes_at = -math.inf
        self._calls = 0
        self._fuses = []
        self._skew = world.random.choice([0, 0, 0, -86400, 86400])
        world.machines.append(self)

    def describe(self):
        return Holder(self.host, self.pid)

    def outlived(self, holder):
        return holder.host == self.host and self.world.machines[holder.pid].dead

    def now(self):
        return int((_START + self._skew + trio.current_time()) * 1000) * 10**6

    def ports(self, disks=None):
        disks = disks or self.config
        return [Port(self, disk) for disk in self.world.random.sample(disks, len(disks))]

    def settings(self, **changes):
        host = Host(random=self.world.random.randbytes, now=self.now, threads=None)
        return dataclasses.replace(self.world.settings, host=host, process=self, **changes)

    @property
    def asleep(self):
        return trio.current_time() < self.wakes_at

    def after(self, calls, blow):
        self._fuses.append((self._calls + calls, blow))

    def count_call(self):
        self.world.calls += 1
        require(self.world.calls < _MOST_CALLS, "requests go on without end")
        self._calls += 1
        for due, blow in self._fuses:
            if due == self._calls:
                blow()

    def crash(self):
        self.world.did("crash", self.name)
        self.dead = True
        self.scope.cancel()

    def sleep(self):
        if self.superseded:
            return
        self.world.did("sleep", self.name)
        self.wakes_at = trio.current_time() + self.world.random.choice([0.5, 2, 8, 30])
        self.superseded = True
        self.gone.set()

    def excused(self, need, since):
        outdated = self.config != self.world.config
        return self.superseded or outdated or self.world.budget.excuses(need, since)

    def _rightly_wary(self, error, since):
        """With a disk out, a stray later lease of a dead writer can't be told from a rival's."""
        if not (isinstance(error, Fenced) and self.world.budget.excuses("all", since)):
            return False
        parse = self.world.secret.parse
        held = [
            {
                found[0].epoch
                for x in disk.objects
                if x.startswith("leases/") and (found := parse(x))
            }
            for disk in self.config
        ]
        latest = max(set().union(*held))
        return 2 * sum(latest in epochs for epochs in held) <= len(held)

    @contextmanager
    def attempt(self, what, need):
        """Swallows the errors that the faults of the moment excuse, and no others."""
        since = trio.current_time()
        try:
            yield
        except Error as error:
            self.world.record(self.name, what, "fails:", error)
            if not (self.excused(need, since) or self._rightly_wary(error, since)):
                raise Violation(f"{what} failed without cause: {error}") from error
