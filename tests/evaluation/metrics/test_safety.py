"""The controlled cars' least time to collision, jerk and braking, against recorded trajectories."""

import numpy as np
import pytest

from tests.helpers import IN_METRES
from traffic_gym import evaluate, record
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.task.task import Task
from traffic_gym.evaluation.metrics.safety import SAFETY_METRICS


def from_trace(trace):
    """The definitions, car by car."""
    ring, seconds, least = trace.scenery.ring_cells, trace.scenery.step_seconds, 100.0
    driven = np.flatnonzero(trace.controlled[0])
    for position, speed, lane, length in zip(
        trace.position, trace.speed, trace.lane, trace.length, strict=True
    ):
        for car in driven:
            distance = (position - position[car]) % ring if ring else position - position[car]
            ahead = np.where((distance > 0) & (lane == lane[car]), distance, np.inf).argmin()
            if (closing := speed[car] - speed[ahead]) > 0:
                least = min(least, (distance[ahead] - length[ahead]) / closing)
    jerk = np.diff(trace.speed[:, driven], 2, axis=0) / seconds**2
    braking = max(-np.diff(trace.speed[:, driven], axis=0).min() / seconds, 0)
    return least, np.sqrt(np.mean(jerk**2)), braking


@pytest.mark.parametrize("policy", ["none", "random", "tuned"])
@pytest.mark.parametrize("task", IN_METRES)
def test_they_are_those_of_the_recorded_episode(task, policy):
    found = evaluate(task, policy, 1, 3, horizon=150, controlled=3)
    expected = from_trace(record(task, policy, seed=3, horizon=150, controlled=3))
    own = [found[name].mean for name in SAFETY_METRICS]
    assert own == pytest.approx(expected, rel=1e-4)
    assert own[1] > 0


@pytest.mark.parametrize("task", IN_METRES)
def test_a_roads_fast_readings_are_the_plain_ones_in_every_env(task):
    batch = Batch(made := make_task(task, {"controlled": 3}), 300)
    batch.reset(0)
    for _ in range(30):
        batch.step(batch.no_actions)
    fast, plain = np.zeros((2, 4, 300, 3))
    made.read_controlled(batch.roads.state, fast)
    Task.read_controlled(made, batch.roads.state, plain)
    np.testing.assert_allclose(fast, plain, atol=1e-4)


def test_they_are_undefined_without_a_controlled_car_and_absent_on_cells():
    nobody = evaluate("Convoy", None, 2, horizon=20, controlled=0)
    assert np.isnan([nobody[name].mean for name in SAFETY_METRICS]).all()
    assert "controlled_jerk" not in evaluate("PaceCar", "published", 2, horizon=20)
