"""What a drive must be like, whether it comes from a file or from arrays."""

from collections.abc import Callable
from datetime import date, timedelta
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError

TOP_SPEED = 45.0  # m/s: the drivers' desired speed, which they could not follow.
LONGEST_HOLE = 5.0
TIME_ADVICE = "If its times are not in seconds, say so in the header, as in `time (ms)`."
_SENSOR_NOISE = 0.5  # m/s, by which a reading may be off.
_HARDEST = 12.0  # m/s^2: more than tyres give.
Where = Callable[[int], str]  # From a sample's index to its place, in words.


def as_seconds(times: Any) -> Array:
    """From numbers, or from the timestamps or durations of Python, NumPy or pandas."""
    values = np.asarray(times)
    if values.dtype.kind in "Mm":
        return (values - values[0]) / np.timedelta64(1, "s")
    if isinstance(first := values.flat[0], date | timedelta):
        return np.array([(time - first).total_seconds() for time in values])
    return values.astype(float)


def on_lines(lines: Array) -> Where:
    return lambda at: f"line {lines[at]}"


def check_times(times: Array, where: Where, select: str = "") -> None:
    """`select` is the option that picks one car's rows, if there is one."""
    if len(times) < 2:
        raise InputError(f"a drive needs at least 2 samples, and this has {len(times)}.")
    if (stalls := np.diff(times) <= 0).any():
        at = int(stalls.argmax()) + 1
        how = "repeats" if times[at] == times[at - 1] else "goes back"
        way = f"give {select} a column and an id, such as {{id = 468}}" if select else "keep one"
        raise InputError(
            f"{where(at)}: the time {how}. A drive is one car's, with times that rise. If this "
            f"holds several cars or trips, {way}."
        )


def hole(times: Array, where: Where) -> str | None:
    """In words, the first that is too long to bridge."""
    if not (holes := np.diff(times) > LONGEST_HOLE + 1e-6).any():
        return None
    at = int(holes.argmax()) + 1
    return (
        f"{where(at)}: {times[at] - times[at - 1]:g} s have passed without a speed, which is more "
        f"than {LONGEST_HOLE:g} s."
    )


def checked_speeds(speeds: Array, where: Where) -> Array:
    """In m/s. A standing car's noise below 0 is taken off."""
    if (wrong := (speeds < -_SENSOR_NOISE) | (speeds >= TOP_SPEED)).any():
        at = int(wrong.argmax())
        raise InputError(
            f"{where(at)}: the speed is {speeds[at]:.4g} m/s, but must be from 0 to below "
            f"{TOP_SPEED:g}. Check the column and its units."
        )
    return np.maximum(speeds, 0)


def impossible_change(times: Array, speeds: Array, where: Where) -> str | None:
    """In words, the first that no car could make: to the next sample, or within a second."""
    ends = np.arange(1, len(times)), np.searchsorted(times, times[:-1] + 1).clip(max=len(times) - 1)
    for end in ends:
        change, seconds = speeds[end] - speeds[:-1], times[end] - times[:-1]
        if (wrong := np.abs(change) > _HARDEST * seconds + 2 * _SENSOR_NOISE).any():
            at = int(wrong.argmax())
            return (
                f"{where(end[at])}: the speed changes by {change[at]:+.3g} m/s in "
                f"{seconds[at]:.3g} s, which no car can do. Check the values, and the units of "
                "both columns. Times are seconds, unless the header says so, as in `time (days)`."
            )
    return None
