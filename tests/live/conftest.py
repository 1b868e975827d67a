import pytest

import t4exp.studies.live  # noqa: F401  Its modules must bind the real clock, before that is replaced.
from tests.live.rigs import Tank, Time


@pytest.fixture
def tank(monkeypatch):
    Tank.time = Time()
    Tank.one = Tank()
    monkeypatch.setattr("t4exp.live.clock.steady_s", lambda: Tank.time.now_s)
    monkeypatch.setattr("t4exp.live.loop.time", Tank.time)
    yield Tank.one
    Tank.one.released.set()
