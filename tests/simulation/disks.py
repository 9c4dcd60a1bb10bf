"""Disks that outlive processes, and the places at which they are found."""

import math

import trio

from keylessfs.backends import BackendError, Full, Missing, Space, Swapped
from keylessfs.store.records import DATA
from tests.simulation.model import require


class Disk:
    def __init__(self, number):
        self.number = number
        self.name = f"d{number}"
        self.objects = {}
        self.folders = set()
        self.written = {}
        """What was first put under each name."""
        self.confirmed = set()
        """The names of the puts whose sender heard that they had landed."""
        self.has_posed = False
        """Whether it has shown what belongs to another disk."""
        self.backup = None
        self.trouble = None
        """One of down, cut off, hung, slow, full, blind, garbling and moved, until `well_at`."""
        self.well_at = -math.inf
        self.capacity = 0
        self.tells_space = False
        self.is_bucket = False
        """A bucket looks for a put's witness only afterwards, and never changes its place."""
        self.distance = 0.0
        """Seconds that every request takes, though the disk is well."""
        self.rate = math.inf
        """Bytes a second that its puts share."""
        self.busy_until = 0.0

    def suffers(self, trouble):
        return self.trouble == trouble and trio.current_time() < self.well_at

    def used(self):
        return sum(map(len, self.objects.values()))

    def prepare(self, folders):
        self.folders.update(folders)

    def confirm(self, witness):
        found = self.objects.get(witness.name)
        if (found and found[: witness.LENGTH]) != witness.content:
            raise Swapped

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


class Place:
    """A line of a config. Which disk it leads to can change, and can depend on the host."""

    def __init__(self, disk):
        self.name = f"p{disk.number}"
        self.url = f"sim://{self.name}/vault"
        self.disk = disk
        self.replicas = {}
        """By host, where a sync client stands between the host and the disk."""

    def seen_from(self, host):
        return self.replicas.get(host, self.disk)


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 16]) + data[at + 1 :]
