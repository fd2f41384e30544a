"""The readings that a controller takes: their units, their ranges, and the checks on them."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused
from traffic_gym.roads.convoy.observer import V2X_RANGE

_SPEED_NOISE, _GAP_NOISE = 3.0, 2.0  # The m/s and m by which a sensor may overshoot a range.
_LONGEST_VEHICLE = 30.0  # Metres. The gap to a vehicle alongside is negative by up to its length.
_NO_READING = -1  # What other simulators write for "no neighbour". Noise never gives exactly -1.


class Reading(NamedTuple):
    """One of a controller's inputs, such as `gap`, with the range that a real sensor can give."""

    name: str
    unit: str  # "m", "m/s", or "1" for a flag, a share or a count.
    low: float
    high: float
    advice: str  # What to do about a value outside the range.
    is_signed: bool = False  # Whether it is an offset from the car itself, for which -1 is usual.

    def is_defined(self, values: Any) -> Any:
        """Return where `values` are finite, or an infinite distance. ONNX tensors work too."""
        above = values > -math.inf
        return above if self.unit == "m" else above & (values < math.inf)

    def checked(self, value: ArrayLike) -> Array:
        """Return `value` as an array, or raise if no command can be worked out from it."""
        try:
            values = np.asarray(value, float)
        except (TypeError, ValueError):
            values = None
        if values is None or values.ndim > 1:
            raise refused(self.name, "give a number, or an array with one number for each car.")
        allowed = self.is_defined(values)
        if self.unit == "1":
            allowed &= (values >= self.low) & (values <= self.high)
        if not allowed.all():
            raise refused(self.name, f"{values[~allowed][0]:g} is not allowed. {self.advice}")
        return values

    def warn_if_implausible(self, values: Array) -> None:
        """Warn of a wrong unit or a placeholder.

        The message leaves out the value, so that Python shows it once, and not in every step.
        """
        if not self.is_signed and (values == _NO_READING).any():
            found = f"exactly {_NO_READING}"
        elif self.unit != "1" and (values <= self.low).any():
            found = f"{self.low:g} {self.unit} or less"
        elif (values > self.high).any():
            found = f"above {self.high:g} {self.unit}"
        else:
            return
        warnings.warn(
            f"{self.name}: a reading is {found}, and is taken as real, so the command may be "
            f"dangerous. {self.advice}",
            stacklevel=3,
        )


def reading_of(name: str, high: float, top_speed: float, sets_top_speed: bool) -> Reading:
    """Describe the reading behind an observation column, whose highest value is `high`.

    `top_speed` is the road's, in m/s, and `sets_top_speed` says whether a user can change it.
    """
    if name.endswith(("free", "connected", "share", "lane")):
        more = " For more lanes, give the controller lanes=." * (name == "lane")
        return Reading(name, "1", 0, high, f"Use 0 to {high:g}.{more}")
    if name == "vehicles_ahead":
        return Reading(name, "1", 0, math.inf, "Use 0 or more.")
    if name == "others_distance":
        advice = f"Use metres, from {-V2X_RANGE:g} to {V2X_RANGE:g}; with no car in range, 0."
        return Reading(name, "m", -V2X_RANGE - _GAP_NOISE, V2X_RANGE + _GAP_NOISE, advice, True)
    if "gap" in name or "distance" in name:
        low = -_LONGEST_VEHICLE if name.startswith(("left", "right")) else 0
        advice = f"Use metres, from {low:g} to inf; without a neighbour, inf."
        return Reading(name, "m", low - _GAP_NOISE, math.inf, advice)
    fastest = top_speed + _SPEED_NOISE
    if name.endswith("difference"):
        advice = f"Use m/s, from {-top_speed:g} to {top_speed:g}; without that vehicle, 0."
        return Reading(name, "m/s", -fastest, fastest, advice, True)
    absent = "; without a neighbour, the car's own speed" * (name not in ("speed", "mean_speed"))
    faster = " For a faster road, give the controller top_speed=." * sets_top_speed
    advice = f"Use m/s, from 0 to {top_speed:g}{absent}.{faster}"
    return Reading(name, "m/s", -_SPEED_NOISE, fastest, advice)
