"""Flow against density, on roads that hold a fixed number of cars."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.config import ClosedRoadConfig, FieldValue
from traffic_gym.engine.making import with_fields
from traffic_gym.engine.task import Task
from traffic_gym.envs.argument import EnvLike, read_env
from traffic_gym.evaluation.scoring import score
from traffic_gym.policies.agent import PolicyLike


@dataclass(frozen=True, eq=False)
class DensitySweep:
    """The mean flow at each density, with the ends of its 95% interval.

    Attributes:
        density: Cars a cell of one lane; if `in_metres`, cars a metre.
        flow: Cars a step over all `lanes` together; if `in_metres`, cars an hour.
    """

    density: Array
    flow: Array
    low: Array
    high: Array
    lanes: int = 1
    in_metres: bool = False

    @property
    def flow_per_lane(self) -> Array:
        """The flow that belongs to `density`: their ratio is the mean speed."""
        return self.flow / self.lanes


def at_density(task: Task[Any], density: float) -> Task[Any]:
    """The task with as many cars as come nearest to `density`, and no more controlled ones."""
    config = task.config
    if not isinstance(config, ClosedRoadConfig):
        raise InputError(f"{task.name} has no fixed length and cars, so its density cannot be set.")
    if not 0 < density <= 1:
        unit = "metre (40 cars a km are 0.04)" if task.scenery.in_metres else "cell"
        raise InputError(
            f"densities: {density!r} is not allowed. Use cars a {unit}, above 0 and up to 1."
        )
    cars = max(round(density * config.length * config.lanes), 1)
    controlled = "all" if config.controlled == "all" else min(task.agents, cars)
    return with_fields(task, {"cars": cars, "controlled": controlled})


def density_sweep(
    env: EnvLike,
    policy: PolicyLike | None,
    densities: Iterable[float],
    episodes: int = 20,
    seed: int = 0,
    **fields: FieldValue,
) -> DensitySweep:
    """The flow at each density, on a road that no car enters or leaves.

    Args:
        env: As in `evaluate`.
        policy: As in `evaluate`.
        densities: Cars a cell of one lane, each above 0 and up to 1. On RingRoad, cars a metre.
        episodes: How many to play at each density.
        seed: The first episode's seed.
        **fields: Config fields.

    Example:
        traffic_gym.density_sweep("PaceCar", "expert", [0.1, 0.2, 0.3]).flow
    """
    if "cars" in fields:
        raise InputError("cars: the densities decide how many there are.", "cars")
    argument = read_env(env, fields)
    points = [replace(argument, task=at_density(argument.task, density)) for density in densities]
    flows = [score(point, policy, episodes, seed, detailed=False)["flow"] for point in points]
    density = [point.task.config.number("density") for point in points]
    (flow, low, high), scenery = np.reshape(flows, (-1, 3)).T, argument.task.scenery
    return DensitySweep(np.array(density), flow, low, high, scenery.lanes, scenery.in_metres)
