from keylessfs.backends.throttle import Throttle


def test_senders_share_the_rate_and_an_idle_time_earns_hardly_any_credit(monkeypatch):
    now = 100.0
    monkeypatch.setattr("keylessfs.backends.throttle.time.monotonic", lambda: now)
    throttle = Throttle(1000)
    assert [round(throttle.charge(1000)) for _ in range(3)] == [1, 2, 3]
    now += 3600
    assert 0.9 < throttle.charge(1000) <= 1
