"""What each turn found and did, and whether all of that fits one order of the operations."""

import stat
from dataclasses import dataclass, field

from keylessfs.fs.records import ROOT
from tests.simulation.model import LOST_AND_FOUND, read_all, require

NAMES = [b"f%d" % number for number in range(5)]


async def files_in(fs, folder=ROOT, prefix=b""):
    """Path to content."""
    found = {}
    for name, number in [entry async for entry in fs.entries(folder)]:
        if stat.S_ISDIR((await fs.stat(number)).mode):
            found |= await files_in(fs, number, prefix + name + b"/")
        else:
            found[prefix + name] = await read_all(fs, number)
    return found


@dataclass(eq=False)
class Turn:
    machine: object
    fs: object
    numbers: dict
    """Name to inode number."""
    live: dict
    """Name to content."""
    moments: list = field(default_factory=list)
    acknowledged: int = 0
    """How many of its changes an fsync has covered."""

    def note(self):
        self.moments.append(frozenset(self.live.items()))


class Ledger:
    def __init__(self):
        self.turns = {}

    async def turn_of(self, machine, fs):
        if fs.volume.epoch not in self.turns:
            found = {name: await fs.lookup(ROOT, name) for name in NAMES}
            numbers = {name: each[0] for name, each in found.items() if each}
            live = {name: await read_all(fs, number) for name, number in numbers.items()}
            self.turns[fs.volume.epoch] = turn = Turn(machine, fs, numbers, live)
            turn.note()
        return self.turns[fs.volume.epoch]

    def ever_held(self, data):
        return any(data == x for turn in self.turns.values() for at in turn.moments for _, x in at)

    def check_order(self, final):
        """Each turn starts where the earlier ones can have left off, and keeps a first part."""
        possible = {frozenset()}
        for epoch, turn in sorted(self.turns.items()):
            require(
                turn.moments[0] in possible,
                f"turn {epoch >> 32} of {turn.machine.name} did not start from the newest state",
            )
            kept = set(turn.moments[turn.acknowledged :])
            possible = kept if turn.acknowledged else possible | kept
        ours = frozenset((name, final[name]) for name in NAMES if name in final)
        require(ours in possible, "the outcome is that of no order of the operations")

    def check_rescue(self, machine, final, *, may_be_incomplete):
        """A mount that ended well has dropped no file, whatever became of its turns."""
        # The repair at the end copies out a lost turn's last commit, if that landed at all.
        final = {path: x for path, x in final.items() if b"/fork-" not in path}
        rescued = {path: x for path, x in final.items() if path.startswith(LOST_AND_FOUND)}
        for epoch, turn in self.turns.items():
            if turn.machine is not machine:
                continue
            later = {x for at, it in self.turns.items() if at > epoch for _, x in it.moments[0]}
            known = later | {x for _, x in turn.moments[0]} | set(final.values())
            for name, data in turn.moments[-1]:
                partly = may_be_incomplete and any(x.endswith(b".incomplete") for x in rescued)
                require(data in known or partly, f"{name} of turn {epoch >> 32} is nowhere")
