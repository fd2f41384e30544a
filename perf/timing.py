"""Timing envs through their public `step`, side by side."""

import statistics
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from perf.stepper import Stepper
from traffic_gym.engine.task.registry import TASKS, env_id

ENVS, EPISODES = 4096, 200
SHIPPED = tuple(TASKS)


def vector(task: str, envs: int = ENVS, **fields: Any) -> Stepper:
    return Stepper(gym.make_vec(env_id(task), envs, **fields))


def side_by_side(ours: Stepper, theirs: Stepper, steps: int, rounds: int) -> tuple[float, float]:
    """Our env steps a second and theirs, in the round of `steps` whose ratio is the median.

    The two take turns in slices, so that a busy machine slows both alike.
    """
    rates = []
    for _ in range(rounds):
        slices = [min(steps // 20 + 1, steps - done) for done in range(0, steps, steps // 20 + 1)]
        times = [(ours.seconds(size), theirs.seconds(size)) for size in slices]
        our_time, their_time = map(sum, zip(*times, strict=True))
        rates.append((steps * ours.envs / our_time, steps * theirs.envs / their_time))
    return median_round(rates)


def median_round(rates: list[tuple[float, float]]) -> tuple[float, float]:
    """Of pairs of our rate and theirs, the one whose ratio is the median."""
    return sorted(rates, key=lambda pair: pair[0] / pair[1])[(len(rates) - 1) // 2]


def median_of(measure: Callable[[], float], rounds: int) -> float:
    return statistics.median(measure() for _ in range(rounds))
