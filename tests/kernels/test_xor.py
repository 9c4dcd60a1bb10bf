import itertools
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from keylessfs.schemes.linear import gf256, xor_schedule
from keylessfs.schemes.linear.coding import LinearCode
from keylessfs.schemes.linear.xor_schedule import Schedule, parts, strip
from tests.kernels import reference

pytestmark = pytest.mark.usefixtures("variant")


def noise(*shape, seed=0, below=256):
    return np.random.default_rng(seed).integers(0, below, shape, np.uint8)


def apply(matrix, sources, chunk, gap=0, reused=True):
    out = np.full((len(matrix), sources.shape[1], chunk + gap), 0xAA, np.uint8)
    Schedule(matrix, reused=reused).run(
        [strip(rows) for rows in sources], [strip(rows) for rows in out], sources.shape[1], chunk
    )
    return out


@pytest.mark.parametrize("chunk", [64, 128, 1984, 2048, 2112, 4096 + 320, 16384])
@pytest.mark.parametrize("reused", [True, False])
def test_products_match_the_library_and_leave_the_gaps_alone(chunk, reused):
    matrix, sources = noise(4, 5, seed=chunk), noise(5, 3, chunk + 24)
    out = apply(matrix, sources, chunk, gap=16, reused=reused)
    for row in range(3):
        expected = reference.multiply(matrix, sources[:, row, :chunk])
        assert [share.tobytes() for share in out[:, row, :chunk]] == expected
    assert (out[:, :, chunk:] == 0xAA).all()


def test_every_field_element_multiplies_as_in_the_library():
    matrix = np.arange(256, dtype=np.uint8)[:, None]
    source = reference.chunk_of(matrix[:, 0])
    out = apply(matrix, np.frombuffer(source, np.uint8)[None, None], 256)
    assert np.array_equal([reference.symbols(row.tobytes()) for row in out], reference.TIMES)


@pytest.mark.parametrize("seed", range(12))
def test_shared_subsums_never_change_a_result(seed):
    rng = random.Random(seed)
    rows, columns = rng.randint(1, 24), rng.randint(1, 24)
    matrix = noise(rows, columns, seed=seed, below=rng.choice([2, 4, 256]))
    matrix[rng.randrange(rows)] = matrix[rng.randrange(rows)]
    matrix[rng.randrange(rows)] = 0
    sources = noise(columns, 1, 2112)
    out = apply(matrix, sources, 2112)
    assert [share.tobytes() for share in out] == reference.multiply(matrix, sources[:, 0])


@pytest.mark.parametrize("chunk", [8, 248, 256, 264, 4088, 4096, 4104, 12_280])
def test_a_binary_matrix_is_a_plain_xor_at_any_number_of_words(chunk):
    sources = noise(3, 2, chunk)
    out = apply(np.array([[1, 1, 1], [0, 0, 0], [0, 1, 0]], np.uint8), sources, chunk)
    assert np.array_equal(out, [sources[0] ^ sources[1] ^ sources[2], 0 * sources[0], sources[1]])


def test_a_matrix_of_zeros_gives_zeros():
    assert not apply(np.zeros((2, 2), np.uint8), noise(2, 1, 512), 512).any()


@pytest.mark.parametrize(("shares", "threshold"), [(2, 1), (3, 2), (5, 3), (6, 2), (7, 4), (4, 4)])
def test_every_erasure_pattern_rebuilds_the_librarys_shares(shares, threshold):
    chunks = reference.multiply(reference.systematic(shares, threshold), noise(threshold, 2112))
    # One byte in, so that the sources are read-only and unaligned, as slices of a read may be.
    rows = [np.frombuffer(b"x" + chunk, np.uint8, offset=1)[None] for chunk in chunks]
    code = LinearCode(gf256.systematic(shares, threshold))
    for count in range(threshold, shares + 1):
        for kept in itertools.combinations(range(shares), count):
            out = np.empty((shares, 1, 2112), np.uint8)
            code.repair({i: rows[i] for i in kept}, range(shares), out, 2112)
            assert [share.tobytes() for share in out] == chunks


def test_threads_share_a_schedule_without_mixing_their_data():
    matrix, chunk = noise(3, 3), 16384
    compiled = Schedule(matrix)
    inputs = [noise(16, 3 * chunk, seed=seed) for seed in range(4)]

    def code(data):
        out = np.empty_like(data)
        compiled.run(parts(data, 3, chunk), parts(out, 3, chunk), len(data), chunk)
        return out.tobytes()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(code, inputs * 8)) == [code(data) for data in inputs] * 8


def test_nothing_is_left_in_the_kernels_slots():
    apply(noise(3, 3), noise(3, 1, 2112), 2112)
    assert not xor_schedule._workspace(1).any()


@pytest.mark.parametrize("below", [2, 256])
def test_a_matrix_is_overwritten_when_its_schedule_is_dropped(below):
    compiled = Schedule(noise(4, 4, below=below))
    programs = [x.sums for x in vars(compiled).values() if isinstance(x, xor_schedule._Program)]
    assert [program.any() for program in programs] == [True, True]
    del compiled
    assert not any(program.any() for program in programs)


@pytest.mark.parametrize(
    ("source", "target", "rows", "chunk", "complaint"),
    [
        (noise(1, 64), noise(2, 64), 2, 64, "too small"),
        (noise(2, 64), noise(1, 64), 2, 64, "too small"),
        (noise(2, 64), noise(2, 64), 1, 128, "too small"),
        (noise(1, 72), noise(1, 72), 1, 72, "multiple of 64"),
        (noise(1, 68), noise(1, 64), 1, 64, "whole words"),
        (noise(2, 64), noise(2, 128)[:, :64], 2, 64, "contiguous"),
        (noise(1, 64), np.frombuffer(bytes(64), np.uint8)[None], 1, 64, "read-only"),
    ],
)
def test_buffers_that_do_not_fit_are_refused(source, target, rows, chunk, complaint):
    with pytest.raises(ValueError, match=complaint):
        Schedule(np.array([[7]], np.uint8)).run([strip(source)], [strip(target)], rows, chunk)
