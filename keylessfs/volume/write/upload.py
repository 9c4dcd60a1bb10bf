"""Measure how much of what a writer has accepted is still to reach the backends."""

from keylessfs.progress import Upload
from keylessfs.store.roster import Roster
from keylessfs.volume.write.packer import Packer


def measure(packer: Packer, roster: Roster, *, unsaved: bool) -> Upload:
    """Unless `unsaved`, the journal has what is in the open pack."""
    up, overhead = roster.line.up, packer.codec.traits.overhead
    sealed = sum(x.used * (1 - len(x.landed) / x.codec.shares) for x in packer.sealed.values())
    left = max(0, sealed - up.partly_moved / overhead) + packer.used * unsaved
    rate = 0.0
    if up.lanes:
        over_the_line = overhead * len(up.lanes) / len(roster.conns)
        # A pack is let go at the write quorum, when a slow backend's share may still be on its way.
        left = max(left, up.pending / over_the_line)
        rate = up.rate / over_the_line if up.pending else 0.0
    return Upload(packer.sealed_bytes + packer.used, int(left), rate, roster.patience.describe())
