"""Whether a step is short enough for the humans' IDM.

A driver holds one acceleration for a whole step. If the step exceeds the driver's time gap, the
car runs into the one ahead. If the driver corrects a speed difference within a step, the correction
overshoots, and an oscillation from step to step grows along the lane. Both burn fuel.
"""

import warnings
from functools import lru_cache

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.roads.convoy.state import TOP_SPEED

Ranges = tuple[tuple[float, float], ...]  # Of `accel`, `decel`, `tau` and `minGap`.
_SPEEDS = np.array([10.0, 20.0, 30.0])[:, None, None]  # The m/s at which drivers are checked.
_EPISODES, _HUMANS = 500, 10  # The size of the sample of drivers.
# An episode is distorted if the step is too long for this share of its humans. Fewer are damped by
# their neighbours.
_SHARE_OF_HUMANS = 0.25
_SHARE_OF_EPISODES = 0.04  # The share of distorted episodes above which a mean is distorted too.
_SHORTER_STEPS = 0.1, 0.05, 0.02, 0.01


def check_drawn_drivers(ranges: Ranges, spread: float, step: float) -> None:
    """Warn if `step` seconds are too long for drivers that each episode draws from `ranges`."""
    if problem := _problem_of_ranges(ranges, spread, step):
        warnings.warn(problem, stacklevel=1)


def check_listed_drivers(drivers: Array, step: float) -> None:
    """Warn if `step` seconds are too long for a mix of `drivers`, which is (driver, parameter)."""
    if problem := _problem(drivers[None], step):
        warnings.warn(problem, stacklevel=1)


@lru_cache(64)  # Training builds configs with the same drivers in every update.
def _problem_of_ranges(ranges: Ranges, spread: float, step: float) -> str | None:
    random, (low, high) = np.random.default_rng(0), np.transpose(ranges)
    usual = random.uniform(low, high, (_EPISODES, 1, len(ranges)))
    spreads = np.array([spread, 0, spread, 0])  # Only `accel` and `tau` vary within an episode.
    factors = 1 + spreads * random.uniform(-1, 1, (_EPISODES, _HUMANS, len(ranges)))
    return _problem(usual * factors, step)


def _problem(drivers: Array, step: float) -> str | None:
    """Return the warning, if any, for `drivers`, which is (episode, human, parameter)."""
    if not _distorts(drivers, step):
        return None
    shorter = next((s for s in _SHORTER_STEPS if s < step and not _distorts(drivers, s)), None)
    advice = f"Set step_seconds={shorter:g}" if shorter else "Raise tau, or lower accel"
    return (
        f"drivers: a step of {step:g} s is too long for so short a tau, or so high an accel. The "
        "humans overshoot from step to step or need emergency stops, which inflates their fuel and "
        f"distorts a controller's gain. {advice}."
    )


def _distorts(drivers: Array, step: float) -> bool:
    accel, decel, tau, min_gap = np.moveaxis(drivers, -1, 0)
    gap, free = min_gap + _SPEEDS * tau, (_SPEEDS / TOP_SPEED) ** 4
    # In steady traffic, `response` is the mean size of the acceleration's derivatives by the own
    # speed and by the speed ahead. Above 1 / step, a car amplifies a speed that alternates.
    response = accel * (1 - free) * (tau + _SPEEDS / np.sqrt(accel * decel)) / gap
    response += 2 * accel * free / _SPEEDS
    too_long = ((step * response > 1) | (step * _SPEEDS > gap)).any(axis=0)
    return bool((too_long.mean(axis=1) >= _SHARE_OF_HUMANS).mean() > _SHARE_OF_EPISODES)
