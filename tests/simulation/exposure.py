"""Who has been handed which share. A disk remembers all of it, whatever it deletes or shows."""

from collections import defaultdict

from keylessfs.store.anchor import Envelope
from keylessfs.store.parcels import split_share
from keylessfs.store.records import ANCHORS, Kind
from keylessfs.volume.turns.notices import is_notice
from tests.simulation.model import require


class Exposure:
    def __init__(self, world):
        self.world = world
        self.chosen = set()
        """(scheme, n, m, whether it has a key file) of each layout that the user asked for."""
        self._handed = defaultdict(set)
        self._coalitions = {}
        self._retired = {}

    def coalition(self, disk):
        return self._coalitions.get(disk.name, {disk.name})

    def collude(self, one, other):
        """They pool what they hold, so either can prove to be the other."""
        names = self.coalition(one) | self.coalition(other)
        self._coalitions.update(dict.fromkeys(names, names))

    def retire(self, disk):
        """No process that starts from now on has a reason to make it a member again."""
        self._retired[disk.name] = len(self.world.machines)

    def hand(self, machine, disk, name, data):
        secret = self.world.secret
        if name.startswith(ANCHORS):
            anchor = Envelope.unwrap(data).read()
            late = machine.pid >= self._retired.get(disk.name, machine.pid + 1)
            require(not late, f"{disk.name} has left the volume, and is given an anchor again")
            self._require_chosen(anchor.layout)
            self._count(disk, anchor.generation, anchor.member, "the volume secret")
            return
        if not secret.parse(name) and is_notice(secret, name):
            return
        object_id, index = secret.parse(name)
        if object_id.kind in (Kind.COMMIT, Kind.INBOX):
            self._require_chosen(split_share(secret, object_id, index, data)[0].layout)
        if object_id.kind is Kind.LEASE:
            self.world.writer_of.setdefault(object_id.epoch, machine)
        else:
            self._count(disk, object_id, index, f"a {object_id.kind.name.lower()}")

    def _require_chosen(self, layout):
        terms = layout.scheme, len(layout.members), layout.threshold, bool(layout.key_check)
        require(terms in self.chosen, f"shares are dealt as {terms}, which nobody asked for")

    def _count(self, disk, sharing, index, what):
        self._handed[disk.name, sharing].add(index)
        names = sorted(self.coalition(disk))
        shares = set().union(*(self._handed[name, sharing] for name in names))
        require(len(shares) <= len(names), f"{len(shares)} shares of {what} went to {names}")
