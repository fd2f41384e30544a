"""A racing search for the best point of a unit cube, whose scores are noisy.

The best constants often lie near a cliff: a little further, and the jam comes back in a few
episodes. So each round plays new episodes, on which the last round's best points compete again, and
later rounds play many more. SciPy's optimisers would keep a point's first, lucky score.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.progress import progress_bar

# Maps groups of (point, coordinate) points, and episodes, to each group's (point, episode) scores.
Scores = Callable[[list[Array], range], Iterable[Array]]
_PAIRS_AT_ONCE = 512  # The (point, episode) pairs in a group.


class Round(NamedTuple):
    kept: int  # How many of the last round's best points go on.
    new: int  # How many new points join them.
    episodes: int  # How many episodes each point plays.


class Winner(NamedTuple):
    point: Array
    score: float  # The point's mean score in the last round.


def episodes_of(rounds: Sequence[Round]) -> int:
    return sum(one.episodes for one in rounds)


def race(
    scores: Scores, rounds: Sequence[Round], first: Array, random: np.random.Generator, title: str
) -> Winner:
    """Play the rounds, starting with the points `first`, and return the last round's winner."""
    points, sizes = first, [len(first), *(one.kept + one.new for one in rounds[1:])]
    work = np.cumsum([0, *(size * one.episodes for size, one in zip(sizes, rounds, strict=True))])
    with progress_bar(title) as update:
        for number, (kept, new, count) in enumerate(rounds):
            if number:
                points = np.vstack([points[:kept], _mutate(points[:kept], new, random)])
            points, start = points.clip(0, 1), episodes_of(rounds[:number])
            means: list[float] = []
            at_once = max(min(_PAIRS_AT_ONCE // count, -(-len(points) // 2)), 1)
            groups = [points[at : at + at_once] for at in range(0, len(points), at_once)]
            update(work[number], work[-1])
            for found in scores(groups, range(start, start + count)):
                means += found.mean(axis=1).tolist()
                update(work[number] + len(means) * count, work[-1])
            points = points[np.argsort(np.negative(means), kind="stable")]
    return Winner(points[0], max(means))


def _mutate(ranked: Array, count: int, random: np.random.Generator) -> Array:
    """Make new points by differential evolution: a good point plus the difference of two others.

    Every second one starts instead from the mean of the best half, which averages out their luck.
    """
    base = ranked[(len(ranked) * random.uniform(size=count) ** 2).astype(int)]
    base[::2] = ranked[: max(len(ranked) // 2, 1)].mean(axis=0)
    one, other = ranked[random.integers(len(ranked), size=(2, count))]
    return base + 0.6 * (one - other) + random.normal(0, 0.01, base.shape)
