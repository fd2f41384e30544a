"""Checking that a pair's gap changes as its speeds say, and naming the likely cause if not.

A gap grows by the integral of the leader's speed minus the follower's. Wrong units, a wrong rate
or swapped columns break that identity, and yet may leave a good fit.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.storage.drives.headers import LENGTH_UNITS, SPEED_UNITS

_WINDOW = 5.0  # Seconds over which changes are compared. Over a whole pair, a bias would add up.
_SPEED_BIAS = 0.03  # The share by which two cars' speedometers may differ.
_NOISE = 0.5  # Metres in a window that sensors may leave unexplained.
_GROSS_ERROR = 2.5  # Metres in a window that no sensor leaves unexplained.
_MIN_CORRELATION = 0.8  # Below it, a slope says little.
_SLOPE_TOLERANCE = 1.15
_TOLERANCE_PER_SECOND = 0.04  # Added for each second between two samples.
_UNIT_TOLERANCE = 0.06  # How near a slope must be to the ratio of two units to suggest them.
_SHORTEST_VEHICLE, _LONGEST_CAR = 1.7, 10.0  # Metres.
_MIXED_TRAFFIC = 5  # With fewer different lengths, the leaders may be a platoon of trucks.


class Assumed(NamedTuple):
    """The units in which a table was read, and the `rate` that the user gave, if any."""

    speed: str
    length: str
    rate: float | None


class Mismatch(NamedTuple):
    slope: float  # Of the gap's change on the speeds' prediction. NaN if the two are unrelated.
    advice: str


def find_mismatch(
    times: Array, speed: Array, leader_speed: Array, gap: Array, assumed: Assumed
) -> Mismatch | None:
    """Return how the gap and the speeds disagree, or None if sensor errors can explain it."""
    steps, difference = np.diff(times), leader_speed - speed
    integral = np.append(0, np.cumsum(steps * (difference[1:] + difference[:-1]) / 2))
    window = min(_WINDOW, times[-1] / 4)
    ends = np.searchsorted(times, times + window)
    starts = np.flatnonzero(ends < len(times))
    predicted, seen = (values[ends[starts]] - values[starts] for values in (integral, gap))
    residuals = seen - predicted
    drift = max(abs(residuals.mean()) - _SPEED_BIAS * speed.mean() * window, 0)
    unexplained = math.hypot(residuals.std(), drift)
    step = float(np.median(steps))  # Speeds that are sampled sparsely integrate poorly.
    if unexplained < _NOISE * (1 + step):
        return None
    predicted_rms, seen_rms = (math.sqrt(np.mean(values**2)) for values in (predicted, seen))
    correlation = np.mean(predicted * seen) / max(predicted_rms * seen_rms, 1e-12)
    if abs(correlation) < _MIN_CORRELATION:
        is_gross = unexplained > max(_GROSS_ERROR + step**2, predicted_rms / 2, seen_rms / 2)
        advice = "Check that the columns are the right ones, and that both speeds have one unit."
        return Mismatch(math.nan, advice) if is_gross else None
    slope = math.copysign(seen_rms / predicted_rms, correlation)
    if slope < 0:
        return Mismatch(slope, "The two speeds are probably swapped: check speed and leader_speed.")
    # Noise in either series moves the slope by at most a factor of the correlation.
    tolerance = (_SLOPE_TOLERANCE + _TOLERANCE_PER_SECOND * step) / correlation
    return None if 1 / tolerance < slope < tolerance else Mismatch(slope, _advice(slope, assumed))


def describe(mismatches: list[Mismatch]) -> str:
    """Word the mismatches of several pairs, which must have the same advice."""
    slope, advice = np.median([one.slope for one in mismatches]), mismatches[0].advice
    if math.isnan(slope):
        return f"the gap does not follow the difference of the speeds. {advice}"
    return f"the gap changes by {slope:.2g} times what the speeds imply. {advice}"


def describe_odd_lengths(lengths: list[float]) -> str | None:
    """Describe leaders' lengths, in m, that suggest feet read as metres or the reverse.

    That mistake scales speeds and gaps alike, so `find_mismatch` cannot see it.
    """
    usual = float(np.median(lengths)) if lengths else 0.0
    if 0 < usual < _SHORTEST_VEHICLE:
        right = "m/s"
    elif usual > _LONGEST_CAR and len(set(lengths)) >= _MIXED_TRAFFIC:
        right = "ft/s"
    else:
        return None
    return (
        f"The leaders' median length is read as {usual:.1f} m. The units are probably {right}. If "
        "the length is right, say its unit in the header, as in `leader_length (m)`."
    )


def _advice(slope: float, assumed: Assumed) -> str:
    """Name the units or the rate that would bring the slope to 1."""
    causes = []
    for speed, length in product(SPEED_UNITS, ("m", "ft", "cm")):
        expected = SPEED_UNITS[speed] / SPEED_UNITS[assumed.speed]
        expected *= LENGTH_UNITS[assumed.length] / LENGTH_UNITS[length]
        if abs(slope / expected - 1) < _UNIT_TOLERANCE:
            causes.append(f"speeds in {speed} and lengths in {length}")
    read = f"It was read in {assumed.speed} and {assumed.length}"
    advice = "Correct units, or say each unit in the header, as in `gap (ft)`."
    if assumed.rate:
        read += f" at rate={assumed.rate:g}"
        advice = "Correct rate or units. A header may say its own unit, as in `gap (ft)`."
        causes.append(f"a rate of about {float(f'{assumed.rate / slope:.2g}'):g}")
    if not causes:
        return f"{read}. Check the units of the speeds, the lengths and the times."
    return f"{read}, but would agree with {', or with '.join(causes)}. {advice}"
