"""Scores on which `published` is 0 and `expert` is 1, and their bootstrap intervals."""

import math
from collections.abc import Sequence

import numpy as np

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
    drawn = np.take_along_axis(scores, picks, axis=1)
    if runs > 1:
        # Redrawing a few runs understates how they vary. Their mean is moved as Student's t says.
        shifts = (
            random.standard_t(runs - 1, (RESAMPLES, 1)) * scores[0].std(ddof=1) / math.sqrt(runs)
        )
        drawn[1:] += (scores[1:] - drawn[1:]).mean(axis=1, keepdims=True) + shifts
    return drawn


def mean_score(scores: Array) -> Interval:
    return _percentiles(scores.mean(axis=1))


def interquartile_mean(scores_by_case: Sequence[Array]) -> Interval:
    """The mean of the middle half of all scores. Cases weigh the same whatever their runs."""
    weights = np.concatenate([np.full(s.shape[1], 1 / s.shape[1]) for s in scores_by_case])
    return _percentiles(middle_half(np.hstack(scores_by_case), weights))


def middle_half(scores: Array, weights: Array) -> Array:
    """Each row's weighted mean between its quartiles. A score across a quartile counts in part."""
    order = np.argsort(scores, axis=-1)
    ends = (weights[order].cumsum(axis=-1) / weights.sum()).clip(0.25, 0.75)
    shares = 2 * np.diff(ends, axis=-1, prepend=0.25)
    return (np.where(shares > 1e-12, np.take_along_axis(scores, order, axis=-1), 0) * shares).sum(
        axis=-1
    )


def _percentiles(statistics: Array) -> Interval:
    low, high = np.percentile(statistics[1:], [2.5, 97.5])
    return Interval(float(statistics[0]), float(low), float(high))
