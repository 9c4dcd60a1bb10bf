"""Several machines around one volume in memory, each with a line of its own."""

import dataclasses
from contextlib import asynccontextmanager

import trio

from keylessfs.backends.wrappers.faults import Faulty
from keylessfs.store.connection import Connection
from keylessfs.store.host import Host
from keylessfs.turns.shared_volume import open_shared
from keylessfs.volume.holder import Holder
from keylessfs.volume.opening import open_store
from keylessfs.volume.volume import Wait
from tests import memory


class Machine:
    def __init__(self, rig, name, *, skew=0):
        self.name = name
        self.control = ""
        self.backends = [Faulty(disk) for disk in rig.disks]

        def now():
            return int((1_800_000_000 + skew + trio.current_time()) * 1e9)

        host = Host(now=now, threads=None)
        self.settings = dataclasses.replace(rig.settings, process=self, host=host)
        self.requests = lambda: 0

    def describe(self):
        return Holder(self.name, 1, control=self.control)

    def outlived(self, holder):
        return False

    def cut_off(self):
        for backend in self.backends:
            backend.down = True

    def reconnect(self):
        for backend in self.backends:
            backend.down = False

    @asynccontextmanager
    async def store(self):
        conns = [Connection(backend) for backend in self.backends]
        self.requests = lambda: sum(conn.requests for conn in conns)
        async with open_store(conns, self.settings) as store:
            yield store

    @asynccontextmanager
    async def mounted(self):
        self.control = "as a mount has one"
        async with self.store() as store, open_shared(store, self.settings, Wait()) as shared:
            yield shared


async def put(shared, name, data):
    with await shared.changing() as fs:
        return await memory.put(fs, name, data)


async def get(shared, path):
    with await shared.reading() as fs:
        return await memory.get(fs, path)


async def claim(shared, number):
    async def work(_):
        return shared.files.claim(number)

    return await shared.files.when_free(number, work)


async def write(shared, claimed, data):
    with await shared.changing(finishing=True) as fs:
        await shared.files.require(fs, claimed)
        await fs.write(claimed.number, 0, data)
