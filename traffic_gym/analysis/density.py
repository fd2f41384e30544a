"""Flow against density, on roads that hold a fixed number of cars."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from traffic_gym.analysis.evaluation import evaluate
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.envs.argument import EnvArgument
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.config import ClosedRoadConfig
from traffic_gym.tasks.registry import with_fields


@dataclass(frozen=True, eq=False)
class DensitySweep:
    """Cars a cell, and the mean flow there with the ends of its 95% interval."""

    density: Array
    flow: Array
    low: Array
    high: Array


def at_density(task: Task[Any], density: float) -> Task[Any]:
    """The task with as many cars as come nearest to `density`, and no more controlled ones."""
    config = task.config
    if not isinstance(config, ClosedRoadConfig):
        raise InputError(f"{task.name} has no fixed length and cars, so its density cannot be set.")
    if not 0 < density <= 1:
        raise InputError(f"densities: {density!r} is not allowed. Use numbers above 0, up to 1.")
    cars = max(round(density * config.length * config.lanes), 1)
    controlled = "all" if config.controlled == "all" else min(task.agents, cars)
    return with_fields(task, {"cars": cars, "controlled": controlled})


def density_sweep(
    argument: EnvArgument,
    policy_for: Callable[[EnvArgument], Any],
    densities: Iterable[float],
    episodes: int,
    seed: int,
) -> DensitySweep:
    points = [replace(argument, task=at_density(argument.task, density)) for density in densities]
    flows = [evaluate(p, policy_for(p), episodes, seed, detailed=False)["flow"] for p in points]
    configs = [point.task.config for point in points]
    density = [config.cars / (config.length * config.lanes) for config in configs]
    return DensitySweep(np.array(density), *np.reshape(flows, (-1, 3)).T)
