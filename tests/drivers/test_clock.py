import time

from bmsd_drivers import Clock


def test_the_real_clock_ignores_the_wall_clock(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 4e9)
    assert time.monotonic() <= Clock().now() <= time.monotonic()
