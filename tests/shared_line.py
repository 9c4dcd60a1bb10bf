"""Backends in memory that count as remote, behind one shared line on trio's clock."""

import dataclasses
import math

import trio

from keylessfs.backends.base import Backend, Traffic, Transient
from tests.memory import Rig


class Pipe:
    """One direction, in which transfers take turns, a slice each."""

    def __init__(self, rate, slice_size):
        self.rate = rate
        self.bytes = 0
        self.slice_size = slice_size
        self._busy_until = -math.inf

    async def carry(self, size):
        self.bytes += size
        self._busy_until = max(self._busy_until, trio.current_time()) + size / self.rate
        await trio.sleep_until(self._busy_until)


class SharedLine:
    """Rates are in bytes a second."""

    HEADERS = 200

    def __init__(self, up, down, round_trip=0.06, slice_size=16 << 10):
        self.up, self.down = Pipe(up, slice_size), Pipe(down, slice_size)
        self.round_trip = round_trip
        self.back_at = -math.inf

    def cut(self, seconds):
        """Silence, after which every request that was under way fails."""
        self.back_at = trio.current_time() + seconds

    async def send(self, traffic, size, rate=math.inf):
        await self._cross(self.up, self.HEADERS, rate, lambda _: None)

        def count(moved):
            traffic.sent += moved

        await self._cross(self.up, size, rate, count)

    async def receive(self, traffic, size, rate=math.inf):
        def count(moved):
            traffic.received += moved

        await trio.sleep(self.round_trip)
        await self._cross(self.down, self.HEADERS + size, rate, count)

    async def _cross(self, pipe, size, rate, count):
        """`rate` is the most that the far end manages."""
        while size:
            if trio.current_time() < self.back_at:
                while trio.current_time() < self.back_at:
                    await trio.sleep(min(1, self.back_at - trio.current_time()) + 1e-6)
                raise Transient("the connection broke")
            piece = int(min(size, pipe.slice_size, max(1, rate / 4)))
            done_at = trio.current_time() + piece / rate
            await pipe.carry(piece)
            await trio.sleep_until(done_at)
            count(piece)
            size -= piece


class Remote(Backend):
    def __init__(self, backend, line):
        self.backend, self.line = backend, line
        self.location = backend.location
        self.traffic = Traffic()
        self.rate = math.inf
        self.hangs_on_puts = False

    async def _ask(self, request, sent=0):
        await self.line.send(self.traffic, sent, self.rate)
        answer = await request()
        size = len(answer) if isinstance(answer, bytes) else 0
        await self.line.receive(self.traffic, size, self.rate)
        return answer

    async def prepare(self, folders):
        await self._ask(lambda: self.backend.prepare(folders))

    async def put(self, name, data):
        if self.hangs_on_puts:
            await trio.sleep_forever()
        await self._ask(lambda: self.backend.put(name, data), len(data))

    async def get(self, name, offset, length):
        return await self._ask(lambda: self.backend.get(name, offset, length))

    async def size(self, name):
        return await self._ask(lambda: self.backend.size(name))

    async def delete(self, names):
        await self._ask(lambda: self.backend.delete(names))

    async def list(self, folder):
        async def names():
            return [name async for page in self.backend.list(folder) for name in page]

        yield await self._ask(names)


async def behind(line, count=5, local=0, threshold=None, **settings):
    """A rig of real sizes, whose first `local` backends are on this side of the line."""
    rig = await Rig(count).create(threshold=threshold)
    rig.faults = rig.backends
    rig.backends = [*rig.faults[:local], *(Remote(x, line) for x in rig.faults[local:])]
    rig.settings = dataclasses.replace(rig.settings, sizes=type(rig.settings.sizes)(), **settings)
    return rig
