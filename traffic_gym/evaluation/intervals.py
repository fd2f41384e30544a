"""Means with 95% confidence intervals."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.core.arrays import Array

_NOISE = 1e-9  # A smaller width is the rounding of floats.
_SAMPLES_A_SKEW = 25  # Cochran's rule: a mean needs this many samples times the squared skew.


class Interval(NamedTuple):
    """An estimate and the ends of its 95% interval, which are NaN if it rests on one sample.

    They are NaN too if the estimate is infinite.
    """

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
        digits = self.decimals(3 if size < 10 else 2 if size < 100 else 1)
        mean = f"{self.mean:z.{digits}f}"
        if math.isnan(self.low):
            return mean
        return f"{mean} [{self.low:z.{digits}f}, {self.high:z.{digits}f}]"

    def decimals(self, usual: int) -> int:
        """`usual`, or more where those would hide its width or round it to a single digit."""
        size = max(abs(end) for end in self if not math.isnan(end))
        needs = [(size, 10), (self.high - self.low, 2)]  # In units of the last decimal.
        shown = [
            least / value for value, least in needs if _NOISE * max(size, 1) < value < math.inf
        ]
        return max([usual, *(math.ceil(math.log10(ratio)) for ratio in shown)])

    def times(self, factor: float) -> "Interval":
        return Interval(*(end * factor for end in self))

    def within(self, least: float, most: float) -> "Interval":
        """Without the part that no value can reach."""
        return Interval(self.mean, max(self.low, least), min(self.high, most))


UNDEFINED = Interval(math.nan, math.nan, math.nan)


def t_quantile(freedom: float) -> float:
    """How many standard errors a 95% interval reaches to each side."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, 0.975))


def mean_interval(samples: ArrayLike) -> Interval:
    """Student's t interval for the mean of independent samples."""
    values = np.asarray(samples, float)
    with np.errstate(invalid="ignore"):  # Infinities of both signs.
        mean = float(values.mean())
    if len(values) < 2 or not math.isfinite(mean):
        return Interval(mean, math.nan, math.nan)
    margin = t_quantile(len(values) - 1) * float(values.std(ddof=1)) / math.sqrt(len(values))
    return Interval(mean, mean - margin, mean + margin)


def is_shaky(samples: Array) -> bool:
    """Whether the samples are too skewed for their number, or too few to show a rare event."""
    if not np.isfinite(samples).all():
        return False
    offsets = samples - samples.mean()
    variance = (offsets**2).mean()
    if not variance > 1e-24:
        return False
    skew = (offsets**3).mean() / variance**1.5
    return bool(len(samples) < _SAMPLES_A_SKEW * skew**2)


def crossed_interval(samples: Array) -> Interval:
    """The interval for (run, episode) samples, where every run met the same episodes.

    Runs and episodes each have a t margin of their own, and the two add like variances.
    """
    if min(samples.shape) == 1 or not np.isfinite(samples).all():
        return mean_interval(samples.ravel())
    mean = float(samples.mean())
    margin = math.hypot(*(mean_interval(samples.mean(axis=axis)).high - mean for axis in (0, 1)))
    return Interval(mean, mean - margin, mean + margin)


def paired(ours: Array, theirs: Array | float) -> Array:
    """Differences, which are NaN between two infinities."""
    with np.errstate(invalid="ignore"):
        return ours - theirs
