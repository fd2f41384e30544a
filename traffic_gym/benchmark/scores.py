"""Scores between two anchors, and their bootstrap intervals."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.evaluation.intervals import Interval, mean_interval, t_quantile

RESAMPLES = 2000
_ENOUGH = 100  # With fewer episodes, a bootstrap's intervals are too narrow.


def resampled_scores(returns: Array, zero: Array, one: Array, seed: int) -> Array:
    """(1 + RESAMPLES, run) scores from (run, episode) returns. Row 0 is the data itself.

    `zero` and `one` are the returns that score so. Each other row redraws the runs, and the
    episodes of all three together. Few episodes are not redrawn: Student's t moves their means.
    """
    runs, episodes = returns.shape
    random, counts = np.random.default_rng([seed, 1]), _redrawn_episodes(episodes, seed)
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = counts @ (returns - zero).T / (counts @ (one - zero))[:, None]
    if episodes < _ENOUGH:
        scores[1:] = scores[0] + _t_deviations(returns, zero, one, scores[0], seed)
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


def _t_deviations(returns: Array, zero: Array, one: Array, scores: Array, seed: int) -> Array:
    """(RESAMPLES, run) draws of a score's error. Cases with one seed share their luck."""
    random, episodes = np.random.default_rng([seed, 2]), len(zero)
    residuals = (returns - zero - scores[:, None] * (one - zero)) / (one - zero).mean()
    spread = np.sqrt(episodes * random.chisquare(episodes - 1, (RESAMPLES, 1)))
    return random.standard_normal((RESAMPLES, episodes)) @ residuals.T / spread


def mean_score(scores: Array) -> Interval:
    return _percentiles(scores.mean(axis=1))


def case_score(scores: Array, returns: Array, zero: Array, one: Array) -> Interval:
    """`mean_score`, but exact for one run on few episodes. The rest are `resampled_scores`' own."""
    drawn = mean_score(scores)
    if len(returns) > 1 or len(zero) >= _ENOUGH:
        return drawn
    return _fieller(returns[0] - zero, one - zero, drawn.mean)


def _fieller(gains: Array, units: Array, score: float) -> Interval:
    """The scores that a paired t-test accepts, so it holds 0 exactly if the paired interval does.

    If the unit itself is in doubt those have no end, and the paired interval is scaled instead.
    """
    means = np.array([gains.mean(), units.mean()])
    doubt = t_quantile(len(gains) - 1) ** 2 * np.cov(gains, units) / len(gains)
    (above, both), (_, below) = np.outer(means, means) - doubt
    if not below > 0:
        _, low, high = np.array(mean_interval(gains)) / means[1]
        return Interval(score, float(low), float(high))
    reach = math.sqrt(max(both**2 - above * below, 0))
    ends = (both - reach) / below, (both + reach) / below
    return Interval(score, float(min(ends[0], score)), float(max(ends[1], score)))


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
