"""Metrics that are pooled over the jams or cars of all episodes, and their intervals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.evaluation.intervals import UNDEFINED, Interval, mean_interval, t_quantile

# Episodes can agree by chance, so log(mean) gets a standard error of at least this / total count.
_MIN_LOG_ERROR = 2.0
# A correlation from few episodes is shrunk towards 0. At this many episodes it is halved.
_SHRINKAGE_EPISODES = 5


class Pool(NamedTuple):
    """A positive measure's sum over jams or cars, and their count, as (run, episode) arrays."""

    totals: Array
    counts: Array
    offset: float = 0  # Added to each jam's or car's measure, to make it positive.

    @classmethod
    def of_runs(cls, runs: Sequence["Pool"]) -> "Pool":
        totals, counts, offsets = zip(*runs, strict=True)
        return cls(np.vstack(totals), np.vstack(counts), offsets[0])

    @property
    def episodes(self) -> int:
        """The number of episodes in which anything was counted."""
        return int(self.counts.any(axis=0).sum())

    def interval(self) -> Interval:
        """Return a jackknife interval on the log scale, since a few long jams dominate the mean.

        Only episodes that contribute count as degrees of freedom. Training runs add a margin.
        """
        if self.episodes < 2:
            return UNDEFINED
        mean = float(self.totals.sum() / self.counts.sum())
        episodes, runs = (self._log_margin(axis) for axis in (0, 1))
        factor = math.exp(min(math.hypot(episodes, runs), 700))
        return Interval(*(end - self.offset for end in (mean, mean / factor, mean * factor)))

    def minus(self, other: "Pool") -> Interval:
        """Return the paired difference, by the method of variance estimates recovery (MOVER)."""
        one, two = self.interval(), other.interval()
        if math.isnan(one.mean + two.mean):
            return UNDEFINED
        ours, theirs = self._residuals(), other._residuals()
        scale = math.sqrt((ours @ ours) * (theirs @ theirs))
        # Only the episodes are shared, so the correlation shrinks as the runs' margin grows.
        rho = (ours @ theirs) / scale * self._episodes_margin_share() if scale else 0.0
        episodes = min(self.episodes, other.episodes)
        rho *= episodes / (episodes + _SHRINKAGE_EPISODES)

        def margin(first: float, second: float) -> float:
            return math.sqrt(max(first * first + second * second - 2 * rho * first * second, 0))

        mean = one.mean - two.mean
        if episodes > 4 * _SHRINKAGE_EPISODES and np.array_equal(self[:2], other[:2]):
            return Interval(mean, mean, mean)  # Both sides are the same policy.
        below = margin(one.mean - one.low, two.high - two.mean)
        return Interval(mean, mean - below, mean + margin(one.high - one.mean, two.mean - two.low))

    def _log_margin(self, summed_axis: int) -> float:
        totals, counts = (part.sum(axis=summed_axis) for part in self[:2])
        totals, counts = totals[counts > 0], counts[counts > 0]
        if len(counts) < 2 or not (totals < totals.sum()).all():
            return 0.0
        leave_one_out = np.log((totals.sum() - totals) / (counts.sum() - counts))
        error = math.sqrt((len(counts) - 1) * leave_one_out.var())
        if summed_axis == 0:
            error = max(error, _MIN_LOG_ERROR / counts.sum())
        return t_quantile(len(counts) - 1) * error

    def _episodes_margin_share(self) -> float:
        episodes, runs = (self._log_margin(axis) for axis in (0, 1))
        return episodes / math.hypot(episodes, runs) if runs else 1.0

    def _residuals(self) -> Array:
        totals, counts = (part.sum(axis=0) for part in self[:2])
        return totals - totals.sum() / counts.sum() * counts


def ratio_interval(numerator: Array, denominator: Array) -> Interval:
    """Return the delta method's interval for the ratio of two means over the same episodes."""
    ratio = numerator.sum() / denominator.sum()
    return mean_interval(ratio + (numerator - ratio * denominator) / denominator.mean())
