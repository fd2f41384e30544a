"""What a variant's reward and observation functions are given."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array, read_only
from traffic_gym.core.errors import InputError, whole_number
from traffic_gym.engine.bare_roads import BareRoads
from traffic_gym.engine.matching import columns_in, earlier
from traffic_gym.engine.measures import FIRST_METRIC, REWARD
from traffic_gym.engine.snapshot import ABSENT, Cars


class Before(NamedTuple):
    """The cars before a step. Where they keep their columns, no ids are needed."""

    speed: Array
    id: Array | None


class Traffic:
    """A batch of roads after a step. It is read-only, and copies only what is asked for.

    `position`, `speed`, `last_speed`, `lane`, `controlled` and `id` are (env, car). On an open
    road, columns without a car have id -1 and speed 0. After a reset, `last_speed` is `speed`,
    and `action` and `reward` are 0.

    Example:
        def gentle(traffic):
            braking = np.maximum(traffic.last_speed - traffic.speed, 0)
            return traffic.reward - 0.1 * (braking**2).mean(axis=1)
    """

    def __init__(
        self,
        roads: BareRoads,
        before: Before | None,
        actions: Array,
        observations: Array,
        measures: Array,
    ) -> None:
        self._roads: BareRoads | None = roads
        self._task, self._before = roads.task, before
        self._actions, self._observations, self._measures = actions, observations, measures

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"traffic is read-only: {name} cannot be set.")
        super().__setattr__(name, value)

    def expire(self) -> None:
        self._roads = None

    @property
    def config(self) -> Any:
        """The task's fields."""
        return self._task.config

    @cached_property
    def action(self) -> Array:
        """(env, agent): what the controlled cars were told."""
        return read_only(self._actions.copy())  # Callers reuse theirs.

    @cached_property
    def observation(self) -> Array:
        """(env, agent, feature): the base task's."""
        return read_only(self._observations.copy())

    @property
    def reward(self) -> Array:
        """(env,): the base task's."""
        return read_only(self._measures[REWARD])

    @property
    def info(self) -> Mapping[str, Array]:
        """Each of the base task's metrics, as (env,)."""
        rows = zip(self._task.metrics, read_only(self._measures[FIRST_METRIC:]), strict=True)
        return MappingProxyType({metric.name: row for metric, row in rows})

    @cached_property
    def position(self) -> Array:
        return self._of_cars("position")

    @cached_property
    def speed(self) -> Array:
        return self._of_cars("speed")

    @cached_property
    def lane(self) -> Array:
        return self._of_cars("lane")

    @cached_property
    def controlled(self) -> Array:
        return self._of_cars("controlled")

    @cached_property
    def id(self) -> Array:
        return self._of_cars("id")

    @cached_property
    def last_speed(self) -> Array:
        """Each car's speed before this step. For one that has just entered, its present one."""
        if self._before is None:
            return self.speed
        speed, ids = self._before
        return read_only(
            speed if ids is None else earlier(speed, columns_in(ids, self.id), self.speed)
        )

    @cached_property
    def agent_car(self) -> Array:
        """(env, agent): the column of each action's car, or -1 for an empty slot."""
        agent, columns = self._of_cars("agent"), np.full(self._actions.shape, ABSENT)
        env, car = np.nonzero(agent != ABSENT)
        columns[env, agent[env, car]] = car
        return read_only(columns)

    def grid(self, ahead: int = 20, behind: int = 5) -> Array:
        """The cells round each controlled car, as (env, agent, 2, lane, behind + 1 + ahead).

        Channel 0 is 1 where a car stands, and channel 1 its speed over the top speed. Lane 0 is
        the right lane, and the car itself is in column `behind`. Empty cells, cells off the road
        and empty slots are 0.
        """
        from traffic_gym.engine.grid import occupancy_grid

        reach = whole_number("ahead", ahead, 0, 10_000), whole_number("behind", behind, 0, 10_000)
        return occupancy_grid(self._task.scenery, self._cars, self.agent_car, *reach)

    @property
    def _live(self) -> BareRoads:
        if self._roads is None:
            raise InputError("traffic is valid only during the call. Keep its arrays, not itself.")
        return self._roads

    @cached_property
    def _cars(self) -> Cars:
        return self._live.cars()

    def _of_cars(self, name: str) -> Array:
        direct = name in self._task.car_arrays
        return read_only(self._live.car_array(name) if direct else getattr(self._cars, name))
