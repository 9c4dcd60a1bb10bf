"""A sync client or a caching mount, through which two hosts see each other's changes late."""

import trio

from keylessfs.backends import Missing
from tests.simulation.disks import Disk


class Replica(Disk):
    """One host's view of a disk. It has that disk's name, since one provider sees both."""

    def __init__(self, client, disk):
        super().__init__(disk.number)
        self.client = client
        self.objects, self.folders = dict(disk.objects), disk.folders
        self.twin = None

    def put(self, name, data):
        super().put(name, data)
        self.client.send(self.twin, name, data)

    def delete(self, names):
        for name in names:
            if self.objects.pop(name, None) is not None:
                self.client.send(self.twin, name, None)

    def get(self, name, offset, length):
        try:
            return super().get(name, offset, length)
        except Missing:
            if not self.client.only_listings:
                raise
            return Disk.get(self.twin, name, offset, length)


class SyncClient:
    """Changes to one name arrive in order, and changes to different names in any."""

    def __init__(self, world):
        self.world = world
        self.only_listings = world.chance(0.3)
        """Whether an object can be fetched before it is listed."""
        self.delay = world.random.choice([0.01, 1, 20])
        self.offline_until = 0.0
        self._due = {}
        for place in world.config:
            one, other = Replica(self, place.disk), Replica(self, place.disk)
            one.twin, other.twin = other, one
            place.disk, place.replicas = one, {"b": other}

    def send(self, replica, name, data):
        now = trio.current_time()
        due = max(now, self.offline_until) + self.world.random.uniform(0, self.delay)
        due = self._due[replica, name] = max(due, self._due.get((replica, name), 0) + 1e-6)

        def deliver():
            self.world.record(replica.name, "loses" if data is None else "receives", name)
            if data is None:
                replica.objects.pop(name, None)
            else:
                replica.objects[name] = data

        self.world.later(due - now, deliver)
