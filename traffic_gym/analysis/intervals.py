"""Means with 95% confidence intervals."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.core.arrays import Array


class Interval(NamedTuple):
    """An estimate and the ends of its 95% interval, which are NaN if it rests on one sample."""

    mean: float
    low: float
    high: float

    @classmethod
    def read(cls, stored: Mapping[str, float | None]) -> Self:
        """The interval in a JSON file, where null stands for NaN."""
        return cls(*(math.nan if (end := stored[key]) is None else end for key in cls._fields))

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


def crossed_interval(samples: Array) -> Interval:
    """The interval for (run, episode) samples, where every run met the same episodes.

    Runs and episodes each add their variance; the degrees of freedom are Satterthwaite's.
    """
    from scipy.special import stdtrit

    if min(samples.shape) == 1:
        return mean_interval(samples.ravel())
    variances = np.array([samples.mean(axis=1 - a).var(ddof=1) for a in (0, 1)]) / samples.shape
    mean, total = float(samples.mean()), variances.sum()
    if not total > 0:
        return Interval(mean, mean, mean)
    freedom = total**2 / (variances**2 / (np.array(samples.shape) - 1)).sum()
    margin = float(stdtrit(freedom, 0.975) * math.sqrt(total))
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
