"""GF(2^8) coding as docs/scheme-formats.md describes it, on the reedsolo library alone."""

import numpy as np
import reedsolo

reedsolo.init_tables(0x11D)
TIMES = np.array([[reedsolo.gf_mul(a, b) for b in range(256)] for a in range(256)], np.uint8)


def symbols(chunk):
    """The field elements of a chunk: bit b of each lies in plane b of its block."""
    blocks = [np.frombuffer(chunk[at : at + 2048], np.uint8) for at in range(0, len(chunk), 2048)]
    bits = np.hstack([np.unpackbits(block.reshape(8, -1), axis=1) for block in blocks])
    return np.packbits(bits, axis=0, bitorder="little")[0]


def chunk_of(elements):
    bits = np.unpackbits(elements[None], axis=0, bitorder="little")
    blocks = [bits[:, at : at + 2048] for at in range(0, len(elements), 2048)]
    return b"".join(np.packbits(block, axis=1).tobytes() for block in blocks)


def multiply(matrix, chunks):
    vectors = [symbols(bytes(chunk)) for chunk in chunks]
    return [
        chunk_of(np.bitwise_xor.reduce([TIMES[a][v] for a, v in zip(row, vectors, strict=True)]))
        for row in matrix
    ]


def cauchy(xs, ys):
    return [[reedsolo.gf_inverse(x ^ y) for y in ys] for x in xs]


def systematic(shares, threshold):
    def ones(row):
        return sum(int(TIMES[a, 1 << bit]).bit_count() for a in row for bit in range(8))

    parity = cauchy(range(threshold, shares), range(threshold))
    parity = [
        [reedsolo.gf_div(a, b) for a, b in zip(row, parity[0], strict=True)] for row in parity
    ]
    parity = [min((TIMES[f, row].tolist() for f in range(1, 256)), key=ones) for row in parity]
    return np.eye(threshold, dtype=int).tolist() + parity
