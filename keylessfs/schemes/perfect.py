"""Ramp sharing with no cipher: Algorithm 1 of the keyless storage paper, on an MDS code.

With p = privacy + 1 this is the whole p-m-n family, from replication to Shamir's scheme.
"""

from keylessfs.schemes.base import Traits
from keylessfs.schemes.linear import gf256
from keylessfs.schemes.linear.coding import LinearCode
from keylessfs.schemes.linear.dispersal import Dispersal
from keylessfs.schemes.parameters import Request


class Perfect(Dispersal):
    name = "perfect"

    def __init__(self, request: Request) -> None:
        request.allow("privacy")
        self.shares = request.shares
        self.threshold = request.free_threshold()
        privacy = request.integer("privacy", self.threshold - 1, 0, self.threshold - 1)
        self.options = {"privacy": str(privacy)}
        self._parts = self.threshold - privacy
        self.traits = Traits(
            overhead=self.shares / self._parts,
            privacy=privacy,
            secrecy=_secrecy(privacy, self.threshold),
            weak=privacy == 0,
            compression="never" if privacy else "optional",
        )
        # The rows that hold the data in clear are dropped. Without pads nothing is hidden anyway,
        # and keeping them gives plain striping and replication.
        dropped = self._parts if privacy else 0
        self._code = LinearCode(gf256.systematic(self.shares + dropped, self.threshold)[dropped:])


def _secrecy(privacy: int, threshold: int) -> str:
    if privacy == 0:
        return f"None: one backend holds {'part of ' if threshold > 1 else ''}the data in clear."
    ramp = ", and each one more learns a part" if privacy + 1 < threshold else ""
    return f"Any {privacy} of the backends learn nothing, whatever their computing power{ramp}."
