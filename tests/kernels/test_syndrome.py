import numpy as np
import pytest

from keylessfs import kernels

pytestmark = pytest.mark.usefixtures("variant")


def planes_of(values, count):
    bits = (values >> np.arange(count)[:, None]) & 1
    return np.packbits(bits.astype(np.uint8), axis=1).reshape(-1).view(np.uint64)


@pytest.mark.parametrize("words", [1, 255, 256, 257, 700])
def test_each_bit_position_gets_its_own_entry_added(words):
    rng = np.random.default_rng(words)
    table = rng.integers(0, 1 << 12, 1 << 11, np.uint16)
    table[0] = 0
    syndromes, received = (rng.integers(0, 1 << bits, 64 * words) for bits in (11, 12))
    syndromes[64 * 256 : 64 * 512] = 0
    planes = planes_of(received, 12)
    assert kernels.load("syndrome").look_up(planes_of(syndromes, 11), table, planes, words)
    assert np.array_equal(planes, planes_of(received ^ table[syndromes], 12))


def test_a_failure_is_reported_from_any_bit_position():
    table = np.array([0, 1 << 15], np.uint16)
    for position in range(128):
        syndromes = planes_of((np.arange(128) == position).astype(int), 1)
        assert not kernels.load("syndrome").look_up(syndromes, table, np.zeros(2, np.uint64), 2)
