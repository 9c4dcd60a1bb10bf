"""The XOR kernel beside ISA-L, on one core: `python -m benchmarks.kernel`.

Both code 1 MiB. Decoding rebuilds as many data shares as there are parities, the worst case.
Needs ISA-L's shared library (Debian: libisal-dev).
"""

import ctypes
import ctypes.util
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks.tables import markdown
from keylessfs import kernels
from keylessfs.errors import Error
from keylessfs.schemes import gf256
from keylessfs.schemes.base import Rows
from keylessfs.schemes.gf256 import Matrix
from keylessfs.schemes.linear import CHUNK, LinearCode

SIZE = 1 << 20
TARGETS = {(3, 2): 0.8, (10, 4): 0.6}

Work = Callable[[], object]


def fastest(works: Sequence[Work], seconds: float) -> list[float]:
    """The least time that each took. They take turns, so a busy spell slows them all.

    A call costs the greater of its wall and CPU time: threads must not hide work, and under load
    a virtual machine's CPU clock can stand still for a whole call.
    """
    best = [float("inf")] * len(works)
    end = time.process_time() + seconds
    while time.process_time() < end:
        for i, work in enumerate(works):
            work()  # So that the timed call finds its own data in the cache, not its rival's.
            wall, cpu = time.perf_counter(), time.process_time()
            work()
            took = max(time.process_time() - cpu, time.perf_counter() - wall)
            best[i] = min(best[i], took)
    return best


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


def _compare(data: int, parity: int, decode: bool, seconds: float) -> tuple[float, float]:
    generator = gf256.systematic(data + parity, data)
    numbers = list(range(data + parity))
    known, wanted = (
        (numbers[parity:], numbers[:parity]) if decode else (numbers[:data], numbers[data:])
    )
    matrix = gf256.express(generator[wanted], generator[known])
    assert matrix is not None
    stripes = round(SIZE / (data * CHUNK))
    sources, targets = _aligned(data, stripes, CHUNK), _aligned(parity, stripes, CHUNK)
    code, shares = LinearCode(generator), dict(zip(known, sources, strict=True))
    ours, theirs = fastest(
        [lambda: code.repair(shares, wanted, targets, CHUNK), _isal(matrix, sources, targets)],
        seconds,
    )
    return sources.size / ours / 1e6, sources.size / theirs / 1e6


def run(seconds: float = 2.0) -> list[dict[str, Any]]:
    rows = []
    for (data, parity), target in TARGETS.items():
        for operation in ("encode", "decode"):
            ours, theirs = _compare(data, parity, operation == "decode", seconds)
            rows.append(
                {
                    "code": f"{data}+{parity}",
                    "operation": operation,
                    "variant": kernels.variant(),
                    "keylessfs MB/s": ours,
                    "ISA-L MB/s": theirs,
                    "ratio": ours / theirs,
                    "target": target,
                }
            )
    return rows


if __name__ == "__main__":
    print(markdown(run()))
