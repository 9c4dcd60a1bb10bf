"""Any m unharmed disks open the volume, as of when all n were last up to date or later."""

import dataclasses
from collections import Counter
from contextlib import contextmanager
from itertools import combinations

from keylessfs.backends.memory import MemoryBackend
from keylessfs.errors import Error
from keylessfs.fs.filesystem import open_filesystem
from keylessfs.store.records import DATA
from tests.simulation.model import Violation, scan

_SUBSETS = 2


def are_level(world, commits):
    """Whether every member is known to have these commits, and all data that can be read.

    This asks the disks, and not the writer's own record of what it owes.
    """
    if world.budget.harmed or world.unfinished:
        return False
    ((count, threshold),) = world.budget.shapes
    present, confirmed = Counter(), Counter()
    for disk in world.members:
        held = [(name, world.secret.parse(name)) for name in disk.objects]
        present.update({x[0] for name, x in held if x and name.startswith(DATA)})
        confirmed.update({x[0] for name, x in held if x and name in disk.confirmed})
    readable = [each for each, holders in present.items() if holders >= threshold]
    return all(confirmed[each] == count for each in (*commits, *readable))


class Fewest:
    def __init__(self, world):
        self.world = world
        self.floor = (0, 0)
        """The last moment at which all n were up to date, or None if it has been let go."""
        self.spoiled = set()
        """The disks that have been harmed since, or have taken another's place."""
        self._rearranging = 0

    def raise_to(self, moment):
        if self._rearranging or any(disk.suffers("full") for disk in self.world.members):
            return
        self.floor = max(self.floor or moment.key, moment.key)
        self.spoiled = set()
        self.world.did("up to date", self.floor)

    def let_go(self):
        self.floor = None

    @contextmanager
    def rearranging(self):
        """No later moment counts meanwhile, since it is not settled who the n are."""
        self._rearranging += 1
        try:
            yield
        finally:
            self._rearranging -= 1

    def check_soon(self):
        """Freeze the disks as they are at this instant, and read them while the story goes on."""
        world = self.world
        if self.floor is None:
            return
        # In a reshape, any m of the old disks must do until any m of the new ones do.
        sides = getattr(world.unfinished, "sides", [(world.coding, world.config)])
        drawn = [self._readers(coding, places) for coding, places in sides]
        for readers in zip(*drawn, strict=False):
            world.record("freezes", *(place.disk.name for _, some in readers for place in some))
            frozen = [(coding, [_frozen(place) for place in some]) for coding, some in readers]
            world.checks.start_soon(self._read_either, frozen, self.floor)

    def _readers(self, coding, places):
        world, threshold = self.world, coding.threshold
        sound = [place for place in places if place.disk.name not in self.spoiled]
        subsets = list(combinations(sound, threshold))
        world.random.shuffle(subsets)
        # A subset is likeliest to fail if its disks have little in common.
        subsets.sort(key=lambda some: -len({x.disk.name for x in some} & world.budget.behind))
        count = _SUBSETS if world.budget.behind else 1
        return [(coding, world.random.sample(some, threshold)) for some in subsets[:count]]

    async def _read_either(self, readers, floor):
        failures = []
        for coding, copies in readers:
            try:
                await self._read(coding, copies, floor)
            except Violation as violation:
                failures.append(str(violation))
            else:
                self.world.did("read from m" if len(readers) == 1 else "read from m in a reshape")
                return
        raise Violation(", and ".join(failures))

    async def _read(self, coding, copies, floor):
        world = self.world
        who = f"a reader of only {sorted(copy.location.name for copy in copies)}"
        settings = dataclasses.replace(world.settings_of_a_stranger(), keys=coding.keys)
        try:
            async with open_filesystem(copies, settings) as fs:
                state = await scan(fs)
        except Error as error:
            raise Violation(f"{who} fails, though all had moment {floor}: {error}") from error
        world.model.match(state, floor, who)


def _frozen(place):
    copy = MemoryBackend(place.disk.name)
    copy.objects, copy.folders = dict(place.disk.objects), set(place.disk.folders)
    return copy
