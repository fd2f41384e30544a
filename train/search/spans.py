"""The values that tuning tries for one constant."""

import math
import warnings
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused

_DIGITS = 4  # Candidates are rounded, so printed constants give the same return.
_LARGEST = 1e100
_WIDE = 1000  # On a linear scale, a search would hardly see the lower decades of such a range.


class Span(NamedTuple):
    """A constant is fixed if both ends are the same."""

    low: float
    high: float
    is_log: bool = False

    @classmethod
    def read(cls, name: str, given: Any) -> "Span":
        ends: list[Any] = list(given) if isinstance(given, tuple | list | np.ndarray) else [given]
        if is_log := len(ends) == 3 and str(ends[2]).lower() == "log":
            ends.pop()
        are_real = all(isinstance(e, Real) and not isinstance(e, bool) for e in ends)
        numbers = are_real and all(abs(e) <= _LARGEST for e in ends)
        if (
            not numbers
            or len(ends) not in (1, 2)
            or not (ends[-1] - ends[0] >= 1 / _LARGEST or ends[0] == ends[-1])
        ):
            raise refused(
                "ranges",
                f"{name}: {given!r} is no range. Use two finite numbers, rising and within "
                f"+-{_LARGEST:g}; or one, to hold it fixed.",
            )
        low, high = float(ends[0]), float(ends[-1])
        if is_log and low <= 0:
            raise refused("ranges", f"{name}: a log scale needs two numbers above 0.")
        return cls(low, high, is_log or 0 < _WIDE * low <= high)

    def at(self, shares: Array) -> Array:
        """The values at these shares of the way from low to high."""
        low, high = self.low, self.high
        if low == high:
            return np.full(len(shares), low)
        if self.is_log:
            exact = np.exp(math.log(low) + shares * (math.log(high) - math.log(low)))
            return np.clip([float(f"{value:.{_DIGITS}g}") for value in exact], low, high)
        return (low + shares * (high - low)).round(self._decimals).clip(low, high)

    def share_of(self, value: float) -> float:
        low, high, own = self.low, self.high, value
        if self.is_log:
            low, high, own = map(math.log, (low, high, max(value, low)))
        return (own - low) / (high - low)

    def warn_at_an_edge(self, name: str, best: float) -> None:
        for end in (self.low, self.high):
            rounding = end * 10.0 ** (1 - _DIGITS) if self.is_log else 10.0**-self._decimals
            if abs(best - end) <= 1.001 * rounding:
                warnings.warn(
                    f"ranges: {name} ended at {best:g}, at the edge {end:g} of its range or within "
                    f"the rounding of {rounding:g}. Try a range around that value, or a log scale.",
                    stacklevel=4,
                )

    def stored(self) -> tuple[Any, ...]:
        return self.low, self.high, *["log"] * self.is_log

    @property
    def _decimals(self) -> int:
        return _DIGITS - math.ceil(math.log10(self.high - self.low))
