"""Metrics that are pooled over the jams or cars of all episodes, and their intervals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.evaluation.intervals import UNDEFINED, Interval, mean_interval, t_quantile

# Episodes that agree by chance say little: with few, the spread of a log is taken as at least this
# over their number.
_LEAST_SPREAD = 2.0
# Nor do they show a correlation: it is halved at this many episodes.
_DOUBT = 5


class Pool(NamedTuple):
    """The sum of a positive measure over the things counted, and their number: (run, episode)."""

    totals: Array
    counts: Array
    offset: float = 0  # Added to each thing's measure, to make it positive.

    @classmethod
    def of_runs(cls, runs: Sequence["Pool"]) -> "Pool":
        totals, counts, offsets = zip(*runs, strict=True)
        return cls(np.vstack(totals), np.vstack(counts), offsets[0])

    @property
    def episodes(self) -> int:
        """Those in which anything was counted."""
        return int(self.counts.any(axis=0).sum())

    def interval(self) -> Interval:
        """A jackknife over episodes on the log scale, since a few long jams carry the mean.

        Its degrees of freedom count only the episodes that add to it. Runs add their own margin.
        """
        if self.episodes < 2:
            return UNDEFINED
        mean = float(self.totals.sum() / self.counts.sum())
        episodes, runs = (self._log_margin(axis) for axis in (0, 1))
        factor = math.exp(min(math.hypot(episodes, runs), 700))
        return Interval(*(end - self.offset for end in (mean, mean / factor, mean * factor)))

    def minus(self, other: "Pool") -> Interval:
        """The paired difference, from each side's margins and their correlation (MOVER)."""
        one, two = self.interval(), other.interval()
        if math.isnan(one.mean + two.mean):
            return UNDEFINED
        ours, theirs = self._influence(), other._influence()
        scale = math.sqrt((ours @ ours) * (theirs @ theirs))
        # Only the episodes are shared, so the correlation is thinned by what the runs add.
        alike = (ours @ theirs) / scale * self._share_of_episodes() if scale else 0.0
        episodes = min(self.episodes, other.episodes)
        alike *= episodes / (episodes + _DOUBT)

        def margin(first: float, second: float) -> float:
            return math.sqrt(max(first * first + second * second - 2 * alike * first * second, 0))

        mean = one.mean - two.mean
        if episodes > 4 * _DOUBT and np.array_equal(self[:2], other[:2]):  # One policy, twice.
            return Interval(mean, mean, mean)
        below = margin(one.mean - one.low, two.high - two.mean)
        return Interval(mean, mean - below, mean + margin(one.high - one.mean, two.mean - two.low))

    def _log_margin(self, summed_axis: int) -> float:
        totals, counts = (part.sum(axis=summed_axis) for part in self[:2])
        totals, counts = totals[counts > 0], counts[counts > 0]
        if len(counts) < 2 or not (totals < totals.sum()).all():
            return 0.0
        left_out = np.log((totals.sum() - totals) / (counts.sum() - counts))
        error = math.sqrt((len(counts) - 1) * left_out.var())
        if summed_axis == 0:
            error = max(error, _LEAST_SPREAD / counts.sum())
        return t_quantile(len(counts) - 1) * error

    def _share_of_episodes(self) -> float:
        episodes, runs = (self._log_margin(axis) for axis in (0, 1))
        return episodes / math.hypot(episodes, runs) if runs else 1.0

    def _influence(self) -> Array:
        totals, counts = (part.sum(axis=0) for part in self[:2])
        return totals - totals.sum() / counts.sum() * counts


def ratio_interval(above: Array, below: Array) -> Interval:
    """The ratio of two means over the same episodes, by the delta method."""
    ratio = above.sum() / below.sum()
    return mean_interval(ratio + (above - ratio * below) / below.mean())
