"""How many faults the newest commit must survive, and so which errors are excused.

What a disk that lags must still give is checked in `fewest`, whatever is spent here.
"""

import trio

_QUORUM = {(2, 2): 2, (3, 2): 2, (4, 2): 3, (4, 3): 3, (5, 2): 3, (5, 3): 4, (5, 4): 4}
_QUORUM |= {(3, 3): 3, (7, 5): 6}
_MEMORY = 45.0  # seconds that a backend may stay set aside after it is well again


class Budget:
    def __init__(self, world, shape, reckless):
        self.world = world
        self.shapes = [shape]
        """(n, m) of each layout that may hold data. The weakest counts."""
        self.reckless = reckless
        self.exceeded = False
        """From now on, all that is promised is right bytes or an error."""
        self.harmed = set()
        """The disks that have lied or lost something since the last repair."""
        self.behind = set()
        """Those, and the ones that may be owed shares."""

    @property
    def spare(self):
        return min(n - m for n, m in self.shapes)

    @property
    def quorum(self):
        return min(_QUORUM[shape] for shape in self.shapes)

    def _holds(self, harmed, behind):
        liars = min(m for _, m in self.shapes) - 1
        return not harmed or (len(behind) <= self.spare and len(harmed) <= liars)

    def _spend(self, harmed, behind):
        if not self._holds(harmed, behind):
            if not self.reckless:
                return False
            self.exceeded = True
        self.harmed, self.behind = harmed, behind
        return True

    def harm(self, disk):
        allowed = self._spend(self.harmed | {disk.name}, self.behind | {disk.name})
        if allowed:
            self.world.fewest.spoiled.add(disk.name)
        return allowed

    def detain(self, disk):
        """Any number of disks may be away, as long as none has lost anything."""
        return self._spend(self.harmed, self.behind | {disk.name})

    def lag(self, disk):
        """A put has failed, whether or not that was planned."""
        self.behind.add(disk.name)
        self.exceeded |= not self._holds(self.harmed, self.behind)

    def widen(self, shape):
        self.shapes.append(shape)
        if self._holds(self.harmed, self.behind):
            return True
        self.shapes.pop()
        return False

    def forgive(self):
        self.harmed, self.behind = set(), {x.name for x in self.world.members if x.distance}

    def unwell(self, since):
        world, plan = self.world, self.world.unfinished
        out = {x.name for x in world.disks if x.well_at > since - _MEMORY}
        if hasattr(plan, "has_unseated") and plan.has_unseated(world):
            out.add(plan.old.disk.name)
        return self.harmed | out

    def excuses(self, need, since):
        """Whether work that began then may fail, if it needs to read, to write or every disk."""
        unwell = self.unwell(min(since, trio.current_time()))
        if self.exceeded:
            return True
        if need == "read":
            return bool(unwell) and len(self.behind | unwell) > self.spare
        if need == "write":
            slack = min(n - _QUORUM[n, m] for n, m in self.shapes)
            return len(unwell) > slack or self.excuses("read", since)
        return bool(unwell)
