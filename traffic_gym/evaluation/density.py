"""Flow against density, on roads that hold a fixed number of cars."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.core.limits import limited_list
from traffic_gym.engine.task.cars import Scenery
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.envs.argument import EnvLike, read_env
from traffic_gym.evaluation.grid.points import Point, at_density, compare_at
from traffic_gym.policies.agent import PolicyLike


@dataclass(frozen=True, eq=False)
class DensitySweep:
    """The mean flow at each density, with the ends of its 95% interval.

    Attributes:
        density: Cars per cell of one lane; if `in_metres`, cars per metre.
        flow: Cars per step over all `lanes` together; if `in_metres`, veh/h.
    """

    density: Array
    flow: Array
    low: Array
    high: Array
    lanes: int = 1
    in_metres: bool = False
    scenery: Scenery | None = field(default=None, repr=False)

    @property
    def flow_per_lane(self) -> Array:
        """The flow in one lane. Divided by `density`, it gives the mean speed."""
        return self.flow / self.lanes


def density_sweep(
    env: EnvLike,
    policy: PolicyLike | None,
    densities: Iterable[float],
    episodes: int = 20,
    seed: int = 0,
    **fields: FieldValue,
) -> DensitySweep:
    """Measure the flow at each density, on a road that no car enters or leaves.

    Args:
        env: As in `evaluate`.
        policy: As in `evaluate`.
        densities: Cars per cell of one lane, each above 0 and up to 1. On RingRoad, cars per metre.
        episodes: The number of episodes at each density.
        seed: The first episode's seed.
        **fields: Config fields.

    Example:
        traffic_gym.density_sweep("PaceCar", "expert", [0.1, 0.2, 0.3]).flow
    """
    if "cars" in fields:
        raise InputError("cars: the densities decide how many there are.", "cars")
    argument, densities = read_env(env, fields), limited_list("densities", densities)
    roads = [replace(argument, task=at_density(argument.task, density)) for density in densities]
    points = [Point({"density": on.task.config.number("density")}, on) for on in roads]
    flows = []
    if points:
        found = compare_at(points, {"the policy": [policy]}, episodes, seed, workers=1, brief=True)
        flows = found.intervals("the policy", "flow")
    (flow, low, high), scenery = np.reshape(flows, (-1, 3)).T, argument.task.scenery
    density = np.array([point.values["density"] for point in points])
    return DensitySweep(density, flow, low, high, scenery.lanes, scenery.in_metres, scenery)
