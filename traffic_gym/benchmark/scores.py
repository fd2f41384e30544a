"""Scores on which `published` is 0 and `expert` is 1, and their bootstrap intervals."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.stats import trim_mean

from traffic_gym.analysis.intervals import Interval
from traffic_gym.core.arrays import Array

RESAMPLES = 2000


def resampled_scores(returns: Array, published: Array, expert: Array, seed: int) -> Array:
    """(1 + RESAMPLES, run) scores from (run, episode) returns. Row 0 is the data itself.

    Each other row redraws the runs, and the episodes of all three policies together.
    """
    runs, episodes = returns.shape
    random = np.random.default_rng(seed)
    counts = random.multinomial(episodes, np.full(episodes, 1 / episodes), RESAMPLES)
    counts = np.vstack([np.ones(episodes), counts])
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = counts @ (returns - published).T / (counts @ (expert - published))[:, None]
    picks = np.vstack([np.arange(runs), random.integers(runs, size=(RESAMPLES, runs))])
    return np.take_along_axis(scores, picks, axis=1)


def mean_score(scores: Array) -> Interval:
    return _percentiles(scores.mean(axis=1))


def interquartile_mean(scores_by_case: Sequence[Array]) -> Interval:
    """The mean of the middle half of all scores. Cases weigh the same whatever their runs."""
    common = math.lcm(*(scores.shape[1] for scores in scores_by_case))
    pooled = np.hstack([np.tile(scores, common // scores.shape[1]) for scores in scores_by_case])
    return _percentiles(trim_mean(pooled, 0.25, axis=1))


def _percentiles(statistics: Array) -> Interval:
    low, high = np.percentile(statistics[1:], [2.5, 97.5])
    return Interval(float(statistics[0]), float(low), float(high))
