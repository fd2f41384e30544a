"""Plausibility checks of a recorded drive's times and speeds, from a file or from arrays."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date, timedelta
from hashlib import sha256
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError

TOP_SPEED = 45.0  # m/s: the simulated drivers' desired speed. They cannot follow a faster leader.
_MAX_HOLE_SECONDS = 5.0  # The longest time allowed between two samples.
TIME_ADVICE = "If its times are not in seconds, say so in the header, as in `time (ms)`."
DROPOUT_ADVICE = "If a sensor dropped out there, blank the cell or leave the row out."
_DAY = 86_400  # Seconds.
_SENSOR_NOISE = 0.5  # m/s, by which a reading may be off.
_MAX_ACCELERATION = 12.0  # m/s^2: more than tyres give.
Where = Callable[[int], str]  # Names a sample's place for a message, such as "line 12".


def as_seconds(times: Any) -> Array:
    """Convert numbers, or timestamps or durations of Python, NumPy or pandas, to seconds."""
    values = np.asarray(times)
    if values.dtype.kind in "Mm":
        return (values - values[0]) / np.timedelta64(1, "s")
    if isinstance(first := values.flat[0], date | timedelta):
        return np.array([(time - first).total_seconds() for time in values])
    return values.astype(float)


def on_lines(lines: Array, row_word: str) -> Where:
    return lambda i: f"{row_word} {lines[i]}"


def check_times(times: Array, where: Where, if_several: str) -> None:
    """Raise unless the times rise. `if_several` is the advice for a table of several recordings."""
    if len(times) < 2:
        raise InputError(f"a drive needs at least 2 samples, and this has {len(times)}.")
    if not (stalls := np.diff(times) <= 0).any():
        return
    i = int(stalls.argmax()) + 1
    repeats = len(times) - len(np.unique(times))
    if not repeats and _DAY - _MAX_HOLE_SECONDS <= times[i - 1] - times[i] < _DAY:
        advice = "If the clock passes midnight there, add the dates."
    elif not repeats:
        advice = "Sort the rows by time."
    else:
        advice = f"{if_several} Otherwise, sort the rows by time and keep one for each time."
    how = "repeats" if times[i] == times[i - 1] else "goes back"
    raise InputError(f"{where(i)}: the time {how}. {advice}")


def describe_trimming(times: Array, known: Array, what: str) -> str | None:
    """Say how much is lost at the ends, where `known` is false, or return None if it is little."""
    kept = times[known]
    lost = {"start": kept.min() - times.min(), "end": times.max() - kept.max()}
    if sum(lost.values()) <= _MAX_HOLE_SECONDS + 1e-6:
        return None
    ends = " and ".join(f"{seconds:g} s at the {end}" for end, seconds in lost.items() if seconds)
    return (
        f"{what} is missing for {ends}, so only {np.ptp(kept):g} s of {np.ptp(times):g} are used."
    )


def describe_copies(recordings: Mapping[str, Sequence[Array]]) -> str | None:
    """Name the recordings whose numbers repeat those of an earlier one, or return None."""
    first_with: dict[bytes, str] = {}
    copies = []
    for name, columns in recordings.items():
        digest = sha256((np.round(columns, 4) + 0.0).tobytes()).digest()  # Adding 0 turns -0 to 0.
        if (first := first_with.setdefault(digest, name)) != name:
            copies.append(f"{name} is identical to {first}")
    return abridged(copies) if copies else None


def abridged(names: list[str]) -> str:
    return "; ".join(names[:10]) + f" and {len(names) - 10} more" * (len(names) > 10)


def describe_hole(times: Array, where: Where) -> str | None:
    """Describe the first gap between samples that is too long to interpolate, or return None."""
    if not (holes := np.diff(times) > _MAX_HOLE_SECONDS + 1e-6).any():
        return None
    i = int(holes.argmax()) + 1
    return (
        f"{where(i)}: {times[i] - times[i - 1]:g} s have passed without a speed, which is more "
        f"than {_MAX_HOLE_SECONDS:g} s."
    )


def checked_speeds(speeds: Array, where: Where) -> Array:
    """Check the range of speeds in m/s, and clip a standing car's negative noise to 0."""
    if (wrong := (speeds < -_SENSOR_NOISE) | (speeds >= TOP_SPEED)).any():
        i = int(wrong.argmax())
        raise InputError(
            f"{where(i)}: the speed is {speeds[i]:.4g} m/s, but must be from 0 to below "
            f"{TOP_SPEED:g}. Check the column and its units. {DROPOUT_ADVICE}"
        )
    return np.maximum(speeds, 0)


def impossible_change(times: Array, speeds: Array, where: Where) -> str | None:
    """Describe the first impossible speed change, to the next sample or within 1 s, if any."""
    ends = np.arange(1, len(times)), np.searchsorted(times, times[:-1] + 1).clip(max=len(times) - 1)
    for end in ends:
        change, seconds = speeds[end] - speeds[:-1], times[end] - times[:-1]
        if (wrong := np.abs(change) > _MAX_ACCELERATION * seconds + 2 * _SENSOR_NOISE).any():
            i = int(wrong.argmax())
            return (
                f"{where(end[i])}: the speed changes by {change[i]:+.3g} m/s in "
                f"{seconds[i]:.3g} s, which no car can do. Check the values, and the units of "
                "both columns. Times are seconds, unless the header says so, as in `time (days)`. "
                f"{DROPOUT_ADVICE}"
            )
    return None
