import pytest

from keylessfs import plan, schemes
from keylessfs.plan.region import Region
from keylessfs.schemes.base import Resilience
from keylessfs.schemes.quorum import write_quorum


@pytest.mark.parametrize(
    ("n", "m", "vector", "trade"),
    [
        (5, 3, (2, 1, 1), "d + e <= 2"),
        (3, 2, (1, 0, 1), "d + e <= 1"),
        (9, 2, (1, 1, 6), "d + e <= 7, d <= 1"),
    ],
)
def test_a_volume_trades_a_liar_for_a_loss_below_the_threshold(n, m, vector, trade):
    scheme = schemes.create("compact", n, m)
    assert plan.resilience(scheme) == Resilience(*vector)
    assert str(vector) in plan.describe(scheme)
    assert plan.describe(scheme).endswith(trade)


def test_the_15_5_7_code_reaches_2_2_2_only_with_tags():
    assert Resilience(2, 2, 1) in Region.of_code(14, 9, 2)
    assert Resilience(2, 2, 2) not in Region.of_code(14, 9, 2)
    assert Resilience(2, 2, 3) in Region.of_volume(14, 9, 2)
    assert Resilience(3, 0, 0) not in Region.of_volume(14, 9, 2)


def test_two_write_quorums_meet_and_each_can_be_read():
    assert (write_quorum(5, 3), write_quorum(3, 2)) == (4, 2)
    for n in range(1, 65):
        for m in range(1, n + 1):
            assert max(m, n // 2 + 1) <= write_quorum(n, m) <= n
