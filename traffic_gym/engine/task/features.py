"""Descriptions of what a task's cars observe, how they act, and what it reports."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.outputs import FIRST_METRIC

MOST_NUMBERS = 64  # The largest dimension of one car's continuous action.


class Feature(NamedTuple):
    """One observed number. Its range from `low` to `high` is mapped onto [-1, 1]."""

    name: str
    high: float
    low: float = 0


class Metric(NamedTuple):
    """One number in `info`, and how evaluation aggregates it over an episode."""

    name: str
    # "per_car" is a mean over the cars that have left an open road. `flow` must count those cars.
    over_episode: Literal["mean", "sum", "last", "per_car"] = "mean"


COMMON_METRICS = (Metric("flow"), Metric("mean_speed"), Metric("stopped"))
# If this is a task's first feature, each agent is a slot that passing cars fill one after another.
# An empty slot observes zeros.
FILLED = Feature("filled", 1)


def aggregate_measures(metrics: Sequence[Metric], sums: Array, last: Array, steps: int) -> Array:
    """Aggregate the reward (the first row) by its mean, and each metric by its `over_episode`."""
    rows = sums / steps
    for row, metric in enumerate(metrics, start=FIRST_METRIC):
        if metric.over_episode != "mean":
            rows[row] = (sums if metric.over_episode == "sum" else last)[row]
    return rows


def comfort_metrics(
    steps: Array | int, car_steps: Array, changes: Array, squares: Array, brakings: Array
) -> dict[str, Array]:
    """Return comfort metrics from totals of speed changes, their squares and hard brakings."""
    mean, square = np.array([changes, squares]) / np.maximum(car_steps, 1)
    return {
        "hard_braking": brakings / np.maximum(car_steps / steps, 1),
        "acceleration_sd": np.sqrt(np.maximum(square - mean**2, 0)),
    }


class ActionKind(NamedTuple):
    """One car's action space."""

    parts: tuple[int, ...]  # A discrete action is a flattened MultiDiscrete of these sizes.
    numbers: int = 1  # The dimension of a continuous action, whose entries are in [-1, 1].

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of discrete actions; 0 for a continuous one."""
        return math.prod(self.parts) if self.parts else 0

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes that follow (env, agent) in a batch's actions."""
        return (self.numbers,) if self.numbers > 1 else ()

    @property
    def outputs(self) -> int:
        """The number of outputs of a policy network for this action."""
        return self.count or self.numbers
