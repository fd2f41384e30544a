"""Means with 95% confidence intervals."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.core.arrays import Array

_ROUNDING = 1e-9  # A smaller relative width is only floating-point rounding.
_SAMPLES_PER_SKEW = 25  # Cochran's rule: a mean is near normal if samples > 25 * skew**2.

Bounds = tuple[float, float]  # The least and greatest values that a metric can take.
UNBOUNDED: Bounds = -math.inf, math.inf


class Interval(NamedTuple):
    """An estimate and the ends of its 95% interval.

    The ends are NaN if there is only one sample, or if the estimate is infinite.
    """

    mean: float
    low: float
    high: float

    @classmethod
    def read(cls, stored: Mapping[str, float | None]) -> Self:
        """Read an interval from JSON content, where null stands for NaN."""
        return cls(*(math.nan if (end := stored[key]) is None else end for key in cls._fields))

    def __str__(self) -> str:
        if math.isnan(self.mean):
            return "n/a"
        size = abs(self.mean)
        digits = self.decimals(3 if size < 10 else 2 if size < 100 else 1)
        mean = f"{self.mean:z.{digits}f}"
        if math.isnan(self.low):
            return mean
        return f"{mean} [{self.low:z.{digits}f}, {self.high:z.{digits}f}]"

    def decimals(self, usual: int) -> int:
        """Return the decimals to print: `usual`, or more for a small or narrow interval."""
        size = max(abs(end) for end in self if not math.isnan(end))
        # The size must be at least 10 units of the last decimal, and the width at least 2.
        needs = [(size, 10), (self.high - self.low, 2)]
        shown = [
            least / value for value, least in needs if _ROUNDING * max(size, 1) < value < math.inf
        ]
        return max([usual, *(math.ceil(math.log10(ratio)) for ratio in shown)])

    def times(self, factor: float) -> "Interval":
        return Interval(*(end * factor for end in self))

    def within(self, least: float, most: float) -> "Interval":
        """Clip the interval's ends to the range that the values can take."""
        return Interval(self.mean, max(self.low, least), min(self.high, most))


UNDEFINED = Interval(math.nan, math.nan, math.nan)


def t_quantile(degrees_of_freedom: float) -> float:
    """Return the half-width of a 95% Student's t interval, in standard errors."""
    from scipy.special import stdtrit

    return float(stdtrit(degrees_of_freedom, 0.975))


def mean_interval(samples: ArrayLike) -> Interval:
    """Return Student's t interval for the mean of independent samples."""
    values = np.asarray(samples, float)
    with np.errstate(invalid="ignore"):  # Infinities of both signs.
        mean = float(values.mean())
    if len(values) < 2 or not math.isfinite(mean):
        return Interval(mean, math.nan, math.nan)
    margin = t_quantile(len(values) - 1) * float(values.std(ddof=1)) / math.sqrt(len(values))
    return Interval(mean, mean - margin, mean + margin)


def is_shaky(samples: Array) -> bool:
    """Return whether the samples are too few for their skew, as when an event is rare."""
    if not np.isfinite(samples).all():
        return False
    offsets = samples - samples.mean()
    variance = (offsets**2).mean()
    if not variance > 1e-24:
        return False
    skew = (offsets**3).mean() / variance**1.5
    return bool(len(samples) < _SAMPLES_PER_SKEW * skew**2)


def crossed_interval(samples: Array) -> Interval:
    """Return the interval for (training run, episode) samples, where all runs share the episodes.

    One t margin is computed over runs and one over episodes, and they are added in quadrature.
    """
    if min(samples.shape) == 1 or not np.isfinite(samples).all():
        return mean_interval(samples.ravel())
    mean = float(samples.mean())
    margin = math.hypot(*(mean_interval(samples.mean(axis=axis)).high - mean for axis in (0, 1)))
    return Interval(mean, mean - margin, mean + margin)


def paired(ours: Array, theirs: Array | float) -> Array:
    """Subtract paired samples. Infinity minus infinity is NaN, without a warning."""
    with np.errstate(invalid="ignore"):
        return ours - theirs
