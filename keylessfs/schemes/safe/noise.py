"""The errors that public-key mode adds to each block.

They are a hash of the stripe's codewords, whose spare message bits come from the operating system.
So they are new each time, yet repair can put back the very same ones. Fresh errors could take a
block past t, and none at all would, share by share, leave the data open to the public key.
"""

import hashlib

import numpy as np

from keylessfs.schemes.safe.bit_planes import Words, pack


def noise_for(codewords: Words, weight: int) -> Words:
    """Planes with exactly `weight` ones in each block, for the planes of one stripe."""
    length, blocks = len(codewords), 64 * codewords.shape[1]
    xof = hashlib.shake_256(b"keylessfs safe noise" + codewords.tobytes())
    draws = np.frombuffer(xof.digest(4 * weight * blocks), "<u4").reshape(weight, blocks)
    wrong = np.zeros((length, blocks), np.bool_)
    every = np.arange(blocks)
    # Floyd's sampling: one draw for each position, and never the same position twice.
    for last, draw in enumerate(draws, length - weight):
        position = draw % (last + 1)
        wrong[np.where(wrong[position, every], last, position), every] = True
    return pack(wrong)
