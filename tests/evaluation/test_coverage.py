"""A small version of `make intervals`."""

import numpy as np
import pytest

from checks import intervals
from traffic_gym import evaluate
from traffic_gym.benchmark.scores import weighted_iqm

SIZE = 1000


@pytest.mark.slow
@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize(
    ("road", "metric", "episodes"),
    [
        ("Platoon", "return", 200),
        ("PaceCar", "jam_duration", 20),
        ("rare jams", "jam_duration", 20),
        ("rare jams", "jam_duration", 200),
        ("rare jams", "jam_width", 200),
    ],
)
def test_intervals_over_episodes_cover_the_truth(road, metric, episodes, paired):
    kind = intervals.over_episodes(road, metric, paired, SIZE)
    covered, given = intervals.coverage(kind, episodes, 500)
    assert given > 0.05
    assert 0.9 <= covered <= (1 if road == "rare jams" else 0.985)


@pytest.mark.slow
def test_intervals_over_three_runs_cover_the_truth():
    for kind in intervals.over_runs(SIZE):
        assert intervals.coverage(kind, 3, 40)[0] >= 0.85, kind.name


def test_an_interval_that_a_few_episodes_decide_is_marked():
    rare = evaluate("PaceCar", "published", 200, cars=7, horizon=300)
    assert rare.marked("jam_count").endswith("?")
    assert rare.marked("jam_duration").endswith("?")
    assert "Play more" in repr(rare)
    assert "so few episodes" in repr(evaluate("PaceCar", "published", 20, horizon=5))
    assert "?" not in evaluate("Motorway", "published", 100).marked("mean_speed")


def test_the_middle_half_is_exact():
    scores = np.random.default_rng(0).normal(size=7)
    weights = np.array([1, 1, 1, 2, 2, 4, 1])
    expected = np.sort(scores.repeat(weights))[3:9].mean()
    assert weighted_iqm(scores, weights) == pytest.approx(expected)
