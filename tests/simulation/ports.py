"""Each process's own unreliable way to a place."""

from functools import partial

import trio

from keylessfs.backends import Backend, BackendError, Location
from keylessfs.backends.base import Traffic, Unreachable
from tests.simulation.model import Violation


class Port(Backend):
    """A request travels for a while, and may take effect although its sender has given up."""

    def __init__(self, machine, place):
        self.location = Location(url=place.url, name=place.name)
        self.machine = machine
        self.world = machine.world
        self.place = place
        self.traffic = Traffic() if self.world.line else None

    @property
    def disk(self):
        return self.place.seen_from(self.machine.host)

    async def _travel(self, size):
        world, disk = self.world, self.disk
        while self.machine.asleep or disk.suffers("hung"):
            await trio.sleep_until(self.machine.wakes_at if self.machine.asleep else disk.well_at)
        if disk.suffers("slow"):
            await trio.sleep(world.random.uniform(0.1, 3))
        elif disk.distance:
            start = trio.current_time()
            if size:
                start = disk.busy_until = max(start, disk.busy_until) + size / disk.rate
            await trio.sleep_until(start + disk.distance)
        elif world.latency and world.random.random() < 0.3:
            await trio.sleep(world.latency * world.random.randint(1, 3))
        else:
            await trio.lowlevel.checkpoint()

    async def _request(self, verb, what, effect, size=0):
        """`effect` is given whichever disk is at the place when the request arrives."""
        world = self.world
        if self.machine.dead:
            await trio.sleep_forever()
        try:
            self.machine.count_call()
            if world.line:
                await world.line.send(self.traffic, size)
            await self._travel(size)
            if self.disk.suffers("cut off"):
                raise Unreachable("the line is down")
            if self.disk.suffers("down"):
                raise BackendError("is down")
            result = effect(self.disk)
        except trio.Cancelled:
            world.record(self.machine.name, self.disk.name, verb, what, "abandoned")
            if verb in ("put", "delete"):
                self._abandon(verb, what, effect)
            raise
        except Violation as violation:
            world.stop(violation)  # the store takes any error for the backend's own
            raise
        except BackendError as error:
            world.record(self.machine.name, self.disk.name, verb, what, error)
            if verb == "put":
                self._miss()
            raise
        world.record(self.machine.name, self.disk.name, verb, what)
        if world.line:
            await world.line.receive(self.traffic, len(result) if verb == "get" else 0)
        return result

    def _miss(self):
        if not (self.machine.dead or self.machine.overtaken):
            self.world.budget.lag(self.disk)

    def _abandon(self, verb, what, effect):
        world, disk = self.world, self.disk
        land = partial(self._land, disk, what, effect)
        if verb == "put":
            self._miss()
        fate = world.random.choice(["lands", "lost", "lost", "late", "torn"])
        if fate == "late":
            world.later(world.random.choice([0.001, 0.05, 1, 20]), land)
        elif fate == "lands":
            land()
        elif fate == "torn" and verb == "put" and world.tears and world.budget.harm(disk):
            land()
            if what in disk.objects:
                disk.objects[what] = disk.objects[what][: len(disk.objects[what]) // 2]
                world.record(disk.name, "tears", what)

    def _land(self, disk, what, effect):
        try:
            effect(disk)
        except Violation as violation:
            self.world.stop(violation)
        except BackendError as error:
            self.world.record(disk.name, "refuses an abandoned request:", error)
        else:
            self.world.record(disk.name, "carries out an abandoned", what)

    async def _put(self, name, data, witness=None):
        """Gives the disk that it landed on."""
        data = bytes(data)

        def effect(disk):
            if witness:
                disk.confirm(witness)
            self.world.exposure.hand(self.machine, disk, name, data)
            disk.put(name, data)
            return disk

        self.machine.puts_under_way += 1
        try:
            disk = await self._request("put", name, effect, len(data))
        finally:
            self.machine.puts_under_way -= 1
        disk.confirmed.add(name)
        return disk

    async def prepare(self, folders):
        await self._request("prepare", "", lambda disk: disk.prepare(folders))

    async def put(self, name, data):
        await self._put(name, data)

    async def put_beside(self, witness, name, data):
        if self.disk.is_bucket:
            await super().put_beside(witness, name, data)
        else:
            await self._put(name, data, witness)

    async def put_then_list(self, witness, name, data, folder):
        if self.disk.is_bucket:
            return await super().put_then_list(witness, name, data, folder)
        held = await self._put(name, data, witness)
        return await self._request("list", folder, lambda _: held.list(folder))

    async def get(self, name, offset, length):
        return await self._request("get", name, lambda disk: disk.get(name, offset, length))

    async def size(self, name):
        return len(await self._request("size", name, lambda disk: disk.get(name, 0, 1 << 30)))

    async def delete(self, names):
        names = tuple(names)
        await self._request("delete", names, lambda disk: disk.delete(names))

    async def list(self, folder):
        yield await self._request("list", folder, lambda disk: disk.list(folder))

    async def space(self):
        return await self._request("space", "", lambda disk: disk.space())

    def peek(self, name, offset, length):
        disk = self.disk
        if (
            self.traffic
            or not self.world.peeks
            or disk.distance
            or trio.current_time() < disk.well_at
        ):
            return None
        data = disk.objects.get(name)
        return data and data[offset : offset + length]
