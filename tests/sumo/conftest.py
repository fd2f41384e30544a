import pytest

from traffic_gym.sumo.ring import stopper_tuner
from traffic_gym.train.search.race import Round


@pytest.fixture
def short_searches(monkeypatch):
    """Makes FollowerStopper's tuning try few schedules, and keeps its results out of the cache."""
    monkeypatch.setattr(stopper_tuner, "IDM_ROUNDS", (Round(0, 63, 1), Round(4, 0, 8)))
    monkeypatch.setattr(stopper_tuner, "_SUMO_ROUNDS", (Round(0, 2, 1), Round(2, 1, 2)))
    uncached = stopper_tuner._tune_on_ring_road.__wrapped__
    monkeypatch.setattr(stopper_tuner, "_tune_on_ring_road", uncached)
