"""Processes: they crash, fall asleep, keep wrong time, and may fail only with cause."""

import dataclasses
import math
from contextlib import contextmanager

import trio

from keylessfs.errors import Error
from keylessfs.store.host import Host
from keylessfs.volume.errors import Fenced, Forked, ForkMayBeHidden
from keylessfs.volume.history.local_state import LocalState
from keylessfs.volume.holder import Holder
from tests.simulation.model import Violation, require
from tests.simulation.ports import Port

_MOST_CALLS = 30_000
_START = 1_800_000_000


class Machine:
    """One process. It is also the `Process` that its lease describes."""

    calls_of_all = 0

    def __init__(self, world, role, host="a"):
        self.world = world
        self.pid = len(world.machines)
        self.name = f"{role}{self.pid}"
        self.host = world.only_host or host
        self.config = list(world.config)
        self.scope = trio.CancelScope()
        self.gone = trio.Event()
        """Set once it has ended or fallen asleep."""
        self.dead = self.superseded = self.released = False
        self.overtaken = False
        """Whether a later writer has mounted, so that nothing it still stores matters."""
        self.last_commit = 0
        """The number of the last commit that its user was promised."""
        self.puts_under_way = 0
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

    def ports(self, places=None):
        places = places or self.config
        return [Port(self, place) for place in self.world.random.sample(places, len(places))]

    def settings(self, **changes):
        host = Host(random=self.world.random.randbytes, now=self.now, threads=None)
        own = {"host": host, "process": self, "notes": self.world.notes / self.host}
        own |= {"keys": self.world.coding.keys, "declared": self.world.coding.declared}
        return dataclasses.replace(self.world.settings, **own | changes)

    @property
    def asleep(self):
        return trio.current_time() < self.wakes_at

    def after(self, calls, blow):
        self._fuses.append((self._calls + calls, blow))

    def count_call(self):
        self.world.calls += 1
        Machine.calls_of_all += 1
        self._calls += 1
        require(self._calls < _MOST_CALLS, "a process's requests go on without end")
        for due, blow in self._fuses:
            if due == self._calls and not self.dead:
                blow()

    def crash(self):
        self.world.did("crash", self.name)
        self.dead = True
        self.scope.cancel()

    def sleep(self):
        if self.superseded:
            return
        self.world.did("sleep", self.name)
        naps = {"fencing": [150], "sharing": [2, 20, 45, 80]}.get(self.world.theme, [0.5, 2, 8, 30])
        self.wakes_at = trio.current_time() + self.world.random.choice(naps)
        self.superseded = True
        self.gone.set()

    def excused(self, need, since):
        outdated = self.config != self.world.config
        return self.superseded or outdated or self.world.budget.excuses(need, since)

    def _rightly_wary(self, error, since):
        """A later lease that a dying writer left can't always be told from a rival's.

        That is so with a disk out, and if the lease landed on most disks after its writer died.
        """
        if isinstance(error, ForkMayBeHidden):  # a fenced writer's commit may be on that disk
            return self.world.budget.excuses("all", since)
        if not isinstance(error, Fenced):
            return False
        parse = self.world.secret.parse
        held = [
            {
                found[0].epoch
                for x in place.disk.objects
                if x.startswith("leases/") and (found := parse(x))
            }
            for place in self.config
        ]
        latest = max(set().union(*held))
        if 2 * sum(latest in epochs for epochs in held) <= len(held):
            return self.world.budget.excuses("all", since)
        own = [epoch for epoch, writer in self.world.writer_of.items() if writer is self]
        rival = self.world.writer_of.get(latest)
        return (not rival or (rival.dead and not rival.last_commit)) and all(
            epoch < latest for epoch in own
        )

    def may_have_noted_a_fork(self):
        """A reader may see a commit on a quorum that its writer was too late to have counted."""
        epoch, number = LocalState(self.world.notes / self.host, self.world.secret.volume_id).seen
        writer = self.world.writer_of.get(epoch)
        return self.world.budget.exceeded or (writer and number > writer.last_commit)

    @contextmanager
    def attempt(self, what, need):
        """Swallows the errors that the faults of the moment excuse, and no others."""
        since = trio.current_time()
        try:
            yield
        except Error as error:
            self.world.record(self.name, what, "fails:", error)
            wary = isinstance(error, Forked) and self.may_have_noted_a_fork()
            if not (wary or self.excused(need, since) or self._rightly_wary(error, since)):
                raise Violation(f"{what} failed without cause: {error}") from error
