"""A search for the schedule with the highest mean flow, whatever simulates the episodes.

The best schedules lie near a cliff: a little faster, and the jam comes back in some episodes. So
each round plays new episodes, on which the last round's best must prove themselves again, and
later rounds play more of them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.progress import progress_bar

# From (schedule, 4) and a range of episodes to a score for each pair. A schedule is `speed`, `to`,
# `after` and `over`.
Scores = Callable[[Array, range], Array]
_LEAST_SPEED = 0.01  # Of the top speed.
_NO_CONTROL = (1.0, 1.0, 0.0, 0.0)


class Round(NamedTuple):
    kept: int  # The best of the last round.
    new: int
    episodes: int


def episodes_of(rounds: Sequence[Round]) -> int:
    return sum(one.episodes for one in rounds)


def best_schedule(
    scores: Scores,
    rounds: Sequence[Round],
    top_speed: float,
    seconds: float,
    seed: int,
    guesses: Sequence[Sequence[float]] = (),
) -> Array:
    """The winner of the last round. The first also tries `guesses`, and the top speed alone."""
    random, scale = np.random.default_rng(seed), np.array([top_speed] * 2 + [seconds] * 2)
    power = np.array([1, 1, 2, 2])  # So that short times are searched as finely as long ones.
    points = np.array([_NO_CONTROL, *((guess / scale) ** (1 / power) for guess in guesses)])
    work = np.cumsum([0, *((one.kept + one.new) * one.episodes for one in rounds)])
    with progress_bar("Tuning FollowerStopper") as update:
        for number, (kept, new, count) in enumerate(rounds):
            parents = points[:kept] if number else points
            children = _near(parents, new, random) if number else _anywhere(new, random)
            points = np.vstack([parents, children]).clip([_LEAST_SPEED] * 2 + [0] * 2, 1)
            first = episodes_of(rounds[:number])
            means: list[float] = []
            for part in np.array_split(points**power * scale, min(len(points), 4)):
                update(work[number] + len(means) * count, work[-1])
                means += scores(part, range(first, first + count)).mean(axis=1).tolist()
            points = points[np.argsort(np.negative(means), kind="stable")]
    return points[0] ** power * scale


def _anywhere(count: int, random: np.random.Generator) -> Array:
    """Schedules that rise, and that hold their first speed for at most a quarter of the time."""
    first, last, after, over = random.uniform(size=(4, count))
    return np.column_stack([first * last, last, after / 2, over])


def _near(ranked: Array, count: int, random: np.random.Generator) -> Array:
    """Differential evolution: a step from one of the better points, by a difference of two."""
    base = ranked[(len(ranked) * random.uniform(size=count) ** 2).astype(int)]
    one, other = ranked[random.integers(len(ranked), size=(2, count))]
    return base + 0.6 * (one - other) + random.normal(0, 0.015, base.shape)
