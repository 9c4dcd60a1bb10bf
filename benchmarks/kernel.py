"""The XOR kernel beside ISA-L, on one core: `python -m benchmarks.kernel`.

Both code 1 MiB. Decoding rebuilds as many data shares as there are parities, the worst case.
Both have their tables and pointers made beforehand. A second figure is for the call that the
schemes make, which also finds the matrix and checks the shares.
Needs ISA-L's shared library (Debian: libisal-dev).
"""

import ctypes
import ctypes.util
import os
from functools import partial
from typing import Any

import numpy as np

from benchmarks.tables import markdown
from benchmarks.timing import Work, fastest
from keylessfs import kernels
from keylessfs.errors import Error
from keylessfs.schemes.base import Rows
from keylessfs.schemes.linear import gf256
from keylessfs.schemes.linear.coding import CHUNK, LinearCode
from keylessfs.schemes.linear.gf256 import Matrix
from keylessfs.schemes.linear.xor_schedule import Schedule, strips

SIZE = 1 << 20
CODES = (3, 2), (10, 4)


def _aligned(*shape: int) -> Rows:
    spacious = np.frombuffer(bytearray(os.urandom(int(np.prod(shape)) + 64)), np.uint8)
    return spacious[-spacious.ctypes.data % 64 :][: np.prod(shape)].reshape(shape)


def _isal(matrix: Matrix, sources: Rows, targets: Rows) -> Work:
    name = ctypes.util.find_library("isal")
    if name is None:
        raise Error("ISA-L is not installed. On Debian or Ubuntu: apt install libisal-dev")
    library = ctypes.CDLL(name)
    rows, columns = matrix.shape
    tables = ctypes.create_string_buffer(32 * matrix.size)
    library.ec_init_tables(columns, rows, matrix.tobytes(), tables)
    inputs = (ctypes.c_void_p * columns)(*(share.ctypes.data for share in sources))
    outputs = (ctypes.c_void_p * rows)(*(share.ctypes.data for share in targets))
    return lambda: library.ec_encode_data(sources[0].size, columns, rows, tables, inputs, outputs)


def _stripes(data: int) -> int:
    return round(SIZE / (data * CHUNK))


def _works(data: int, parity: int, decode: bool) -> list[Work]:
    generator = gf256.systematic(data + parity, data)
    numbers = list(range(data + parity))
    known, wanted = (
        (numbers[parity:], numbers[:parity]) if decode else (numbers[:data], numbers[data:])
    )
    matrix = gf256.express(generator[wanted], generator[known])
    assert matrix is not None
    stripes = _stripes(data)
    sources, targets = _aligned(data, stripes, CHUNK), _aligned(parity, stripes, CHUNK)
    code, shares = LinearCode(generator), dict(zip(known, sources, strict=True))
    return [
        partial(Schedule(matrix).run, strips(sources), strips(targets), stripes, CHUNK),
        partial(code.repair, shares, wanted, targets, CHUNK),
        _isal(matrix, sources, targets),
    ]


def run(seconds: float = 6.0) -> list[dict[str, Any]]:
    cases = [(*code, decode) for code in CODES for decode in (False, True)]
    times = fastest([_works(*case) for case in cases], seconds)
    rows = []
    for (data, parity, decode), took in zip(cases, times, strict=True):
        ours, called, theirs = (data * _stripes(data) * CHUNK / each / 1e6 for each in took)
        rows.append(
            {
                "code": f"{data}+{parity}",
                "operation": "decode" if decode else "encode",
                "variant": kernels.variant(),
                "keylessfs MB/s": ours,
                "ISA-L MB/s": theirs,
                "ratio": ours / theirs,
                "ratio with its caller": called / theirs,
            }
        )
    return rows


if __name__ == "__main__":
    print(markdown(run()))
