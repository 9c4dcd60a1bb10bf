import random

import numpy as np
import pytest

from keylessfs import kernels

TABLE = np.random.default_rng(1).integers(0, 1 << 64, 256, np.uint64)


def gear(window):
    return sum(int(TABLE[byte]) << age for age, byte in enumerate(window[::-1]))


def first_cut(data, limit):
    for end in range(48, len(data) + 1):
        window = data[end - 48 : end]
        near = window[47] + 3 * window[46] + 9 * window[44] + 27 * window[37] + 0x65
        passes = near % 256 == 0 and (window[22] + 3 * window[3]) % 16 == 0
        if passes and gear(window) % (1 << 64) >> 32 < limit:
            return end
    return 0


@pytest.mark.parametrize("variant", kernels.variants())
def test_it_cuts_where_the_definition_does(variant, monkeypatch):
    monkeypatch.setenv("KEYLESSFS_KERNEL", variant)
    find_cut, pick, cuts = kernels.load("chunking").find_cut, random.Random(1), 0
    for length in [0, 1, 47, 48, 49, 558, 559, 560, *(pick.randrange(12_000) for _ in range(40))]:
        data, limit = pick.randbytes(length), pick.choice([1 << 31, 1 << 32])
        found = find_cut(np.frombuffer(data, np.uint8), TABLE, limit)
        assert found == first_cut(data, limit)
        if found:
            cuts += 1
            for end, expected in (found, found), (found - 1, 0):
                part = np.frombuffer(data, np.uint8, end)
                assert find_cut(part, TABLE, limit) == expected
    assert cuts > 10


@pytest.mark.parametrize("variant", kernels.variants())
def test_without_the_filter_a_cut_depends_on_its_window_alone(variant, monkeypatch):
    monkeypatch.setenv("KEYLESSFS_KERNEL", variant)
    find_any_cut, pick = kernels.load("chunking").find_any_cut, random.Random(1)
    for length in [0, 47, 48, 49, *(pick.randrange(600) for _ in range(60))]:
        data, limit = pick.randbytes(length), pick.choice([1 << 24, 1 << 28, 1 << 32])
        ends = range(48, length + 1)
        cuts = (x for x in ends if gear(data[x - 48 : x]) % (1 << 48) >> 16 < limit)
        assert find_any_cut(np.frombuffer(data, np.uint8), TABLE, limit) == next(cuts, 0)
