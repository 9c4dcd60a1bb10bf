import random
from collections import Counter

from keylessfs.fs.pins import Pins


def test_it_counts_as_a_counter_does_and_keeps_nothing_when_all_are_dropped():
    chance, pins, model = random.Random(1), Pins(), Counter()
    for _ in range(5000):
        number, count = chance.randrange(200), chance.randrange(1, 4)
        if chance.random() < 0.6:
            pins.add(number)
            model[number] += 1
        else:
            model[number] = max(0, model[number] - count)
            assert pins.drop(number, count) == (model[number] == 0)
        assert (number in pins) == (model[number] > 0)
    for number, count in model.items():
        assert pins.drop(number, count)
    assert not pins._pages
