"""Disks that outlive processes, and each process's own unreliable way to them."""

import math
from functools import partial

import trio

from keylessfs.backends import Backend, BackendError, Full, Location, Missing, Space
from keylessfs.store.records import DATA
from tests.simulation.model import Violation, require


class Disk:
    def __init__(self, number):
        self.number = number
        self.name = f"d{number}"
        self.objects = {}
        self.folders = set()
        self.written = {}
        """What was first put under each name."""
        self.backup = None
        self.trouble = None
        """One of down, hung, slow, full, blind and garbling, until `well_at`."""
        self.well_at = -math.inf
        self.capacity = 0
        self.tells_space = False

    def suffers(self, trouble):
        return self.trouble == trouble and trio.current_time() < self.well_at

    def used(self):
        return sum(map(len, self.objects.values()))

    def put(self, name, data):
        if name.partition("/")[0] not in self.folders:
            raise BackendError("lacks the volume's folders")
        if self.suffers("full") and self.used() + len(data) > self.capacity:
            raise Full("no space left")
        # Repair is no exception: it must rebuild the very bytes that were lost.
        first = self.written.setdefault(name, data)
        require(first == data, f"{self.name} was given two contents for {name[:20]}")
        self.objects[name] = data

    def get(self, name, offset, length):
        if self.suffers("blind") and name.startswith(DATA):
            raise BackendError("input/output error")
        if name not in self.objects:
            raise Missing("no such object")
        data = self.objects[name][offset : offset + length]
        return flipped(data, len(data) // 2) if data and self.suffers("garbling") else data

    def delete(self, names):
        for name in names:
            self.objects.pop(name, None)

    def list(self, folder):
        if folder not in self.folders:
            raise Missing("no such folder")
        return sorted(name for name in self.objects if name.startswith(folder))

    def space(self):
        if not self.tells_space:
            return None
        total = self.capacity if self.suffers("full") else 1 << 30
        return Space(total, max(0, total - self.used()), self.number)


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 16]) + data[at + 1 :]


class Port(Backend):
    """A request travels for a while, and may take effect although its sender has given up."""

    def __init__(self, machine, disk):
        self.location = Location(url=f"sim://{disk.name}", name=disk.name)
        self.machine = machine
        self.world = machine.world
        self.disk = disk

    async def _travel(self):
        world, disk = self.world, self.disk
        while self.machine.asleep or disk.suffers("hung"):
            await trio.sleep_until(self.machine.wakes_at if self.machine.asleep else disk.well_at)
        if disk.suffers("slow"):
            await trio.sleep(world.random.uniform(0.1, 3))
        elif world.latency and world.random.random() < 0.3:
            await trio.sleep(world.latency * world.random.randint(1, 3))
        else:
            await trio.lowlevel.checkpoint()

    async def _request(self, verb, what, effect):
        world, disk = self.world, self.disk
        if self.machine.dead:
            await trio.sleep_forever()
        try:
            self.machine.count_call()
            await self._travel()
            if disk.suffers("down"):
                raise BackendError("is down")
            result = effect()
        except trio.Cancelled:
            world.record(self.machine.name, disk.name, verb, what, "abandoned")
            if verb in ("put", "delete"):
                self._abandon(verb, what, effect)
            raise
        except Violation as violation:
            world.broken = violation  # the store takes any error for the backend's own
            world.nursery.cancel_scope.cancel()
            raise
        except BackendError as error:
            world.record(self.machine.name, disk.name, verb, what, error)
            if verb == "put":
                world.budget.lag(disk)
            raise
        world.record(self.machine.name, disk.name, verb, what)
        return result

    def _abandon(self, verb, what, effect):
        world, disk = self.world, self.disk
        if not self.machine.dead and verb == "put":
            world.budget.lag(disk)
        fate = world.random.choice(["lands", "lost", "lost", "late", "torn"])
        if fate == "late":
            world.later(world.random.choice([0.001, 0.05, 1, 20]), partial(self._land, effect))
        elif fate == "lands":
            self._land(effect)
        elif fate == "torn" and verb == "put" and world.tears and world.budget.harm(disk):
            self._land(effect)
            if what in disk.objects:
                disk.objects[what] = disk.objects[what][: len(disk.objects[what]) // 2]
                world.record(disk.name, "tears", what)

    def _land(self, effect):
        try:
            effect()
        except BackendError as error:
            self.world.record(self.disk.name, "refuses an abandoned request:", error)
        else:
            self.world.record(self.disk.name, "carries out an abandoned", effect.args[0])

    async def prepare(self, folders):
        await self._request("prepare", "", partial(self.disk.folders.update, folders))

    async def put(self, name, data):
        await self._request("put", name, partial(self.disk.put, name, bytes(data)))

    async def get(self, name, offset, length):
        return await self._request("get", name, partial(self.disk.get, name, offset, length))

    async def size(self, name):
        return len(await self._request("size", name, partial(self.disk.get, name, 0, 1 << 30)))

    async def delete(self, names):
        await self._request("delete", tuple(names), partial(self.disk.delete, tuple(names)))

    async def list(self, folder):
        yield await self._request("list", folder, partial(self.disk.list, folder))

    async def space(self):
        return await self._request("space", "", self.disk.space)

    def peek(self, name, offset, length):
        if not self.world.peeks or trio.current_time() < self.disk.well_at:
            return None
        data = self.disk.objects.get(name)
        return data and data[offset : offset + length]
