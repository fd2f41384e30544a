"""Scores between two anchors, and their bootstrap intervals."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.evaluation.intervals import Interval

RESAMPLES = 2000


def resampled_scores(returns: Array, zero: Array, one: Array, seed: int) -> Array:
    """(1 + RESAMPLES, run) scores from (run, episode) returns. Row 0 is the data itself.

    `zero` and `one` are the returns that score so. Each other row redraws the runs, and the
    episodes of all three together.
    """
    runs, episodes = returns.shape
    random, counts = np.random.default_rng([seed, 1]), _redrawn_episodes(episodes, seed)
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = counts @ (returns - zero).T / (counts @ (one - zero))[:, None]
    picks = np.vstack([np.arange(runs), random.integers(runs, size=(RESAMPLES, runs))])
    drawn = np.take_along_axis(scores, picks, axis=1)
    if runs > 1:
        # Redrawing a few runs understates how they vary. Their mean is moved as Student's t says.
        shifts = (
            random.standard_t(runs - 1, (RESAMPLES, 1)) * scores[0].std(ddof=1) / math.sqrt(runs)
        )
        drawn[1:] += (scores[1:] - drawn[1:]).mean(axis=1, keepdims=True) + shifts
    return drawn


@lru_cache(8)
def _redrawn_episodes(episodes: int, seed: int) -> Array:
    """How often each resample takes each episode."""
    counts = np.random.default_rng(seed).multinomial(
        episodes, np.full(episodes, 1 / episodes), RESAMPLES
    )
    return np.vstack([np.ones(episodes), counts])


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
    ranked = np.take_along_axis(scores, order, axis=-1)
    counted = (shares > 1e-12) | np.isnan(ranked)  # A missing score is not the best one.
    return (np.where(counted, ranked, 0) * shares).sum(axis=-1)


def _percentiles(statistics: Array) -> Interval:
    low, high = np.percentile(statistics[1:], [2.5, 97.5])
    return Interval(float(statistics[0]), float(low), float(high))
