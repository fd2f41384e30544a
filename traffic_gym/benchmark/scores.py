"""Normalised scores and their bootstrap intervals.

A score is linear in the return. `zero` and `one` are the returns, by episode, that score 0 and 1.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.evaluation.intervals import Interval, mean_interval, t_quantile

RESAMPLES = 2000
_MIN_BOOTSTRAP_EPISODES = 100  # With fewer episodes, a bootstrap's intervals are too narrow.


def resampled_scores(returns: Array, zero: Array, one: Array, seed: int) -> Array:
    """Bootstrap (1 + RESAMPLES, run) scores from (run, episode) returns. Row 0 is the data itself.

    Each other row resamples the runs, and the episodes of all three arrays together. With too few
    episodes to resample, the error of their mean is drawn from Student's t instead.
    """
    runs, episodes = returns.shape
    random, counts = np.random.default_rng([seed, 1]), _episode_counts(episodes, seed)
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = counts @ (returns - zero).T / (counts @ (one - zero))[:, None]
    if episodes < _MIN_BOOTSTRAP_EPISODES:
        scores[1:] = scores[0] + _t_deviations(returns, zero, one, scores[0], seed)
    picks = np.vstack([np.arange(runs), random.integers(runs, size=(RESAMPLES, runs))])
    drawn = np.take_along_axis(scores, picks, axis=1)
    if runs > 1:
        # Resampling a few runs understates their variance, so draw their mean from Student's t.
        t_draws = random.standard_t(runs - 1, (RESAMPLES, 1))
        shifts = t_draws * scores[0].std(ddof=1) / math.sqrt(runs)
        drawn[1:] += (scores[1:] - drawn[1:]).mean(axis=1, keepdims=True) + shifts
    return drawn


@lru_cache(8)
def _episode_counts(episodes: int, seed: int) -> Array:
    """Return how often each resample takes each episode, as (1 + RESAMPLES, episode)."""
    uniform = np.full(episodes, 1 / episodes)
    counts = np.random.default_rng(seed).multinomial(episodes, uniform, RESAMPLES)
    return np.vstack([np.ones(episodes), counts])


def _t_deviations(returns: Array, zero: Array, one: Array, scores: Array, seed: int) -> Array:
    """Draw (RESAMPLES, run) errors of the scores. The same seed gives the same draws."""
    random, episodes = np.random.default_rng([seed, 2]), len(zero)
    residuals = (returns - zero - scores[:, None] * (one - zero)) / (one - zero).mean()
    spread = np.sqrt(episodes * random.chisquare(episodes - 1, (RESAMPLES, 1)))
    return random.standard_normal((RESAMPLES, episodes)) @ residuals.T / spread


def mean_score(scores: Array) -> Interval:
    return _percentiles(scores.mean(axis=1))


def case_score(scores: Array, returns: Array, zero: Array, one: Array) -> Interval:
    """Return a score with its bootstrap interval, or Fieller's for one run on few episodes."""
    drawn = mean_score(scores)
    if len(returns) > 1 or len(zero) >= _MIN_BOOTSTRAP_EPISODES:
        return drawn
    return _fieller(returns[0] - zero, one - zero, drawn.mean)


def _fieller(gains: Array, units: Array, score: float) -> Interval:
    """Return Fieller's interval for mean(gains) / mean(units): the ratios a paired t-test accepts.

    It contains 0 exactly if the paired interval of `gains` does. If the mean of `units` could be 0,
    Fieller's interval is unbounded, so the paired interval is scaled instead.
    """
    means = np.array([gains.mean(), units.mean()])
    margin = t_quantile(len(gains) - 1) ** 2 * np.cov(gains, units) / len(gains)
    (gain_term, cross_term), (_, unit_term) = np.outer(means, means) - margin
    if not unit_term > 0:
        _, low, high = np.array(mean_interval(gains)) / means[1]
        return Interval(score, float(low), float(high))
    root = math.sqrt(max(cross_term**2 - gain_term * unit_term, 0))
    ends = (cross_term - root) / unit_term, (cross_term + root) / unit_term
    return Interval(score, float(min(ends[0], score)), float(max(ends[1], score)))


def interquartile_mean(scores_by_case: Sequence[Array]) -> Interval:
    """Return the mean of the middle half of all scores, with equal weight for each case."""
    weights = np.concatenate([np.full(s.shape[1], 1 / s.shape[1]) for s in scores_by_case])
    return _percentiles(weighted_iqm(np.hstack(scores_by_case), weights))


def weighted_iqm(scores: Array, weights: Array) -> Array:
    """Return each row's weighted interquartile mean. A score on a quartile counts in part."""
    order = np.argsort(scores, axis=-1)
    ends = (weights[order].cumsum(axis=-1) / weights.sum()).clip(0.25, 0.75)
    shares = 2 * np.diff(ends, axis=-1, prepend=0.25)
    ranked = np.take_along_axis(scores, order, axis=-1)
    counted = (shares > 1e-12) | np.isnan(ranked)  # NaN sorts last, but must not be trimmed away.
    return (np.where(counted, ranked, 0) * shares).sum(axis=-1)


def _percentiles(statistics: Array) -> Interval:
    low, high = np.percentile(statistics[1:], [2.5, 97.5])
    return Interval(float(statistics[0]), float(low), float(high))
