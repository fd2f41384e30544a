"""Timing envs through their public `step`, side by side."""

import statistics
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from perf.stepper import Stepper
from traffic_gym.engine.task.registry import TASKS, env_id

ENVS, EPISODES = 4096, 200
SHIPPED = tuple(name for name in TASKS if "-v" not in name)  # A later version has the same kernel.
_TURNS = 20


def vector(task: str, envs: int = ENVS, **fields: Any) -> Stepper:
    return Stepper(gym.make_vec(env_id(task), envs, **fields))


def side_by_side(ours: Stepper, theirs: Stepper, steps: int, rounds: int) -> tuple[float, ...]:
    return in_turns({ours: steps, theirs: steps}, rounds)


def in_turns(steps: dict[Stepper, int], rounds: int) -> tuple[float, ...]:
    """Each one's env steps per second, in the round in which the first over the last is the median.

    They take turns in slices, so that a busy machine slows all alike.
    """
    rates = []
    for _ in range(rounds):
        seconds = dict.fromkeys(steps, 0.0)
        for turn in range(_TURNS):
            for stepper, count in steps.items():
                seconds[stepper] += stepper.seconds(len(range(turn, count, _TURNS)))
        rates.append(tuple(count * one.envs / seconds[one] for one, count in steps.items()))
    return sorted(rates, key=lambda rate: rate[0] / rate[-1])[(rounds - 1) // 2]


def median_of(measure: Callable[[], float], rounds: int) -> float:
    return statistics.median(measure() for _ in range(rounds))


def mean_cars(task: str) -> float:
    """Cars on the road over an episode of random actions. Warm-up steps are not counted."""
    small, counts = vector(task, 32), []
    for _ in range(small.env.config.horizon - 1):
        small.seconds(1)
        counts.append((small.env.cars().id >= 0).sum() / small.envs)
    return sum(counts) / len(counts)
