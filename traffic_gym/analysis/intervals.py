"""Means with 95% confidence intervals."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.roads.jit import Array


class Interval(NamedTuple):
    """An estimate and the ends of its 95% interval, which are NaN if it rests on one sample."""

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        if math.isnan(self.mean):
            return "n/a"
        size = abs(self.mean)
        digits = 3 if size < 10 else 2 if size < 100 else 1
        mean = f"{self.mean:z.{digits}f}"
        if math.isnan(self.low):
            return mean
        return f"{mean} [{self.low:z.{digits}f}, {self.high:z.{digits}f}]"


def mean_interval(samples: ArrayLike) -> Interval:
    """Student's t interval for the mean of independent samples."""
    from scipy.special import stdtrit

    values = np.asarray(samples, float)
    mean = float(values.mean())
    if len(values) < 2:
        return Interval(mean, math.nan, math.nan)
    margin = float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / math.sqrt(len(values)))
    return Interval(mean, mean - margin, mean + margin)


def pooled_samples(totals: Array, counts: Array, empty: float) -> Array:
    """One number an episode whose mean is sum(totals) / sum(counts).

    Their spread is that ratio's by the delta method, so they take the same intervals and paired
    differences as any other metric. With nothing to count they are all `empty`.
    """
    if not counts.any():
        return np.full(len(counts), empty)
    ratio = totals.sum() / counts.sum()
    return ratio + (totals - ratio * counts) / counts.mean()
