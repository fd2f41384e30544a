"""FollowerStopper's schedules as points of a search, whatever simulates their episodes."""

from collections.abc import Sequence

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.train.search.racing import Round, Scores, race

_LEAST = np.array([0.01, 0.01, 0, 0])  # The speeds are shares of the top speed.
_POWER = np.array([1, 1, 2, 2])  # So that short times are searched as finely as long ones.
_NO_CONTROL = (1.0, 1.0, 0.0, 0.0)


def best_schedule(
    scores: Scores,
    rounds: Sequence[Round],
    top_speed: float,
    seconds: float,
    seed: int,
    guesses: Sequence[Sequence[float]] = (),
) -> Array:
    """`speed`, `to`, `after` and `over`. It also tries `guesses`, and the top speed alone."""
    random, scale = np.random.default_rng(seed), np.array([top_speed] * 2 + [seconds] * 2)

    def schedules(points: Array) -> Array:
        return np.maximum(points, _LEAST) ** _POWER * scale

    given = [_NO_CONTROL, *((guess / scale) ** (1 / _POWER) for guess in guesses)]
    first = np.vstack([given, _anywhere(rounds[0].new, random)])
    title = "Tuning FollowerStopper"
    winner = race(lambda points, on: scores(schedules(points), on), rounds, first, random, title)
    return schedules(winner.point)


def _anywhere(count: int, random: np.random.Generator) -> Array:
    """Schedules that rise, and that hold their first speed for at most a quarter of the time."""
    first, last, after, over = random.uniform(size=(4, count))
    return np.column_stack([first * last, last, after / 2, over])
