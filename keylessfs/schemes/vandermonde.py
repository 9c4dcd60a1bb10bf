"""An n x n Vandermonde matrix: no overhead, no redundancy, and only weak secrecy.

The first n - k backends form one group and the other k, the `split`, another. If the data is
uniform, the first group learns nothing about any k parts of a stripe, and the second about n - k.
"""

import numpy as np

from keylessfs.errors import UsageError
from keylessfs.schemes.base import Traits
from keylessfs.schemes.linear import gf256
from keylessfs.schemes.linear.coding import LinearCode
from keylessfs.schemes.linear.dispersal import Dispersal
from keylessfs.schemes.parameters import Request


class Vandermonde(Dispersal):
    name = "vandermonde"

    def __init__(self, request: Request) -> None:
        request.allow("split")
        count = self.shares = self._parts = request.shares
        if count < 2:
            raise UsageError("vandermonde needs two groups of backends: the nearest is 2 backends")
        self.threshold = request.fixed_threshold(count)
        split = request.integer("split", count // 2, 1, count - 1)
        self.options = {"split": str(split)}
        self.traits = Traits(
            overhead=1.0,
            privacy=0,
            secrecy=(
                "Each backend holds sums of the data, the first a plain XOR; neither the first "
                f"{count - split} nor the last {split} can solve for any one symbol, but only "
                "while the data looks random."
            ),
            weak=True,
            rotates=False,
            compression="always",
            random_padding=True,
        )
        points = np.arange(1, count + 1, dtype=np.uint8)
        self._code = LinearCode(gf256.vandermonde(points, count))
