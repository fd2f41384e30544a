"""`Traffic`, the argument of a variant's functions, and the `Memory` that they keep state in."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.core.arrays import Array, read_only
from traffic_gym.core.errors import InputError, choose, whole_number
from traffic_gym.engine.compiler.outputs import FIRST_METRIC, REWARD
from traffic_gym.engine.runtime.bare_roads import BareRoads
from traffic_gym.engine.task.cars import (
    ABSENT,
    Cars,
    ahead_in_lane,
    columns_by_agent,
    gather_columns,
    match_columns,
)
from traffic_gym.engine.variants.episode_noise import EpisodeNoise

Columns = Literal["car", "agent", "column"]


class Before(NamedTuple):
    """The cars before a step. `id` or `lane` is None if cars keep their columns or their lanes."""

    speed: Array
    id: Array | None
    lane: Array | None


class Moment(NamedTuple):
    """A batch's inputs, outputs and memory at one step: what `Traffic` shows besides the cars."""

    keys: Array
    steps: Array
    memory: "Memory"
    before: Before | None  # None after a reset.
    actions: Array
    observations: Array
    measures: Array


class Traffic:
    """A batch of roads after a step. It is read-only, and copies only what is asked for.

    `position`, `speed`, `last_speed`, `lane`, `last_lane`, `gap`, `bumper_gap`, `ahead_speed`,
    `length`, `controlled` and `id` are (env, car). On an open road, columns without a car have id
    -1 and speed 0. After a reset, `last_speed` is `speed`, and `action` and `reward` are 0. It
    shows the true road, whatever the sensors do.

    Example:
        def gentle(traffic):
            braking = np.maximum(traffic.last_speed - traffic.speed, 0)
            return traffic.reward - 0.1 * (braking**2).mean(axis=1)
    """

    def __init__(self, roads: BareRoads, moment: Moment, scope: str, purpose: str) -> None:
        """`scope` names the calling function's memory, and `purpose` its stream of random draws."""
        self._roads: BareRoads | None = roads
        self._task, self._moment, self._scope, self._purpose = roads.task, moment, scope, purpose
        self._reward = moment.measures[REWARD].copy()  # The variant's reward overwrites it.
        self._remembered: set[str] = set()

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"traffic is read-only: {name} cannot be set.")
        self.__dict__[name] = value

    def expire(self) -> None:
        self._roads = None

    @property
    def config(self) -> Any:
        """The task's fields."""
        return self._task.config

    @cached_property
    def action(self) -> Array:
        """The road's own actions as the controlled cars took them, as (env, agent, ...)."""
        return read_only(self._moment.actions.copy())  # Callers reuse their array.

    @cached_property
    def observation(self) -> Array:
        """The base task's observation, as (env, agent, feature)."""
        return read_only(self._moment.observations.copy())

    @property
    def reward(self) -> Array:
        """The base task's reward, as (env,)."""
        return read_only(self._reward)

    @cached_property
    def info(self) -> Mapping[str, Array]:
        """Each of the base task's metrics, as (env,)."""
        values = read_only(self._moment.measures[FIRST_METRIC:].copy())
        rows = zip(self._task.metrics, values, strict=True)
        return MappingProxyType({metric.name: row for metric, row in rows})

    @cached_property
    def position(self) -> Array:
        return self._car_array("position")

    @cached_property
    def speed(self) -> Array:
        return self._car_array("speed")

    @cached_property
    def lane(self) -> Array:
        return self._car_array("lane")

    @cached_property
    def controlled(self) -> Array:
        return self._car_array("controlled")

    @cached_property
    def id(self) -> Array:
        return self._car_array("id")

    @cached_property
    def last_speed(self) -> Array:
        """Each car's speed before this step, or its current speed if it has just entered."""
        before = self._moment.before
        return self._previous(before.speed if before else None, self.speed)

    @cached_property
    def last_lane(self) -> Array:
        """Each car's lane before this step."""
        before = self._moment.before
        return self._previous(before.lane if before else None, self.lane)

    @property
    def gap(self) -> Array:
        """The free room ahead, as in the observation. An open road's front car has infinity.

        On RingRoad and SmallRing it leaves out the 2.5 m that standing cars keep, and is 0 below
        that. For a time to collision, use `bumper_gap`.
        """
        return self._ahead[0]

    @cached_property
    def bumper_gap(self) -> Array:
        """The room between a car's front and the rear of the next car in its lane."""
        return read_only(ahead_in_lane(self._cars, self._task.scenery)[0])

    @cached_property
    def length(self) -> Array:
        return read_only(self._cars.lengths(self._task.scenery))

    @property
    def ahead_speed(self) -> Array:
        """The speed of the next car in the lane. An open road's front car has its own."""
        return self._ahead[1]

    @property
    def step(self) -> Array:
        """The steps since the reset, as (env,). A `driver` sees negative ones in the warm-up."""
        return read_only(self._moment.steps)

    def uniform(self, *shape: int) -> Array:
        """Draw `(env, *shape)` numbers from [0, 1), new in each call, decided by seed and step."""
        return self._noise.uniform(*shape)

    def normal(self, *shape: int) -> Array:
        """Draw `(env, *shape)` standard normal numbers, decided by seed and step like `uniform`."""
        return self._noise.normal(*shape)

    def remember(
        self, name: str, value: ArrayLike, start: ArrayLike = 0, *, by: Columns | None = None
    ) -> Array:
        """Keep `value`, and return what this function kept under `name` a step ago.

        Args:
            name: A different name for each value that the function keeps.
            value: An array whose first axis is the env.
            start: What to return in a new episode.
            by: What the second axis is, on a road where cars come and go. With "car" or "agent" a
                value follows its car, and a new car gets `start`. With "column" it stays put.

        Example:
            jerk = change - traffic.remember("change", change)
        """
        values, envs = np.asarray(value), self._live.size
        if values.dtype.kind not in "biuf" or values.shape[:1] != (envs,):
            raise InputError(
                f"remember: {name} must be numbers of shape (env, ...), not {values.shape}."
            )
        if name in self._remembered:
            raise InputError(f"remember: {name} is kept twice in one step. Use two names.")
        self._remembered.add(name)
        ids = self._ids_along(name, values, by)
        try:
            return self._moment.memory.swap(f"{self._scope} {name}", values, start, ids)
        except ValueError as error:
            raise InputError(f"remember: {name} does not fit: {error}.") from None

    @cached_property
    def agent_car(self) -> Array:
        """The column of the car that each action drives, or -1 for an empty slot: (env, agent)."""
        return read_only(columns_by_agent(self._car_array("agent"), self._task.agents))

    def grid(self, ahead: int = 20, behind: int = 5) -> Array:
        """Return the cells round each controlled car: (env, agent, 2, lane, behind + 1 + ahead).

        Channel 0 is 1 where a car stands, and channel 1 its speed over the top speed. Lane 0 is
        the right lane, and the car itself is in column `behind`. Empty cells, cells off the road
        and empty slots are 0.
        """
        from traffic_gym.engine.variants.occupancy_grid import occupancy_grid

        reach = whole_number("ahead", ahead, 0, 10_000), whole_number("behind", behind, 0, 10_000)
        return occupancy_grid(self._task.scenery, self._cars, self.agent_car, *reach)

    def _update_memory(self, name: str, start: Array, update: Callable[[Array], Array]) -> Array:
        """Apply `update` to a value that is remembered for each agent, and return the result."""
        ids, key = self._ids_along(name, start, "agent"), f"{self._scope} {name}"
        value = update(self._moment.memory.swap(key, start, start, ids))
        self._moment.memory.swap(key, value, start, ids)
        return value

    def _ids_along(self, name: str, values: Array, by: Columns | None) -> Array | None:
        if by is not None and choose("by", by, get_args(Columns)) != "column":
            ids = self.id if by.lower() == "car" else self._live.car_ids()
            if values.shape[:2] != ids.shape:
                raise InputError(
                    f"remember: by {by}, {name} must start with the shape {ids.shape}."
                )
            return ids
        if (
            by is None
            and self._task.has_slots
            and values.shape[1:2] in (self.id.shape[1:], (self._task.agents,))
        ):
            warnings.warn(
                f"remember: cars change their columns on {self._task.entry.road}, so {name} may "
                'mix them up. Pass by="car" or by="agent", or by="column" if that is meant.',
                stacklevel=3,
            )
        return None

    def _previous(self, values: Array | None, present: Array) -> Array:
        before = self._moment.before
        if before is None or values is None:
            return present
        if before.id is not None:
            values = gather_columns(values, match_columns(before.id, self.id), present)
        return read_only(values)

    @cached_property
    def _noise(self) -> EpisodeNoise:
        return EpisodeNoise(self._moment.keys, self._moment.steps, self._purpose)

    @cached_property
    def _ahead(self) -> tuple[Array, ...]:
        return tuple(map(read_only, self._task.gaps_and_speeds_ahead(self._cars)))

    @property
    def _live(self) -> BareRoads:
        if self._roads is None:
            raise InputError("traffic is valid only during the call. Keep its arrays, not itself.")
        return self._roads

    @cached_property
    def _cars(self) -> Cars:
        return self._live.cars()

    def _car_array(self, name: str) -> Array:
        direct = name in self._task.car_arrays
        return read_only(self._live.car_array(name) if direct else getattr(self._cars, name))


class Memory:
    """Named arrays, one row per env, that a variant keeps between steps. Zeros mean "not set"."""

    def __init__(self, envs: int) -> None:
        self.arrays: dict[str, Array] = {}
        self.writing: Array | None = None  # During a reset, the mask of the envs to write.
        self._envs = envs

    def keep(self, name: str, values: Array) -> None:
        if self.writing is None:
            self.arrays[name] = np.array(values)
        else:
            mask = self.writing.reshape(-1, *[1] * (values.ndim - 1))
            old = self.arrays[name] if name in self.arrays else np.zeros_like(values)
            self.arrays[name] = np.where(mask, values, old)

    def swap(self, name: str, values: Array, start: Any, ids: Array | None) -> Array:
        """Store `values` and return the last ones, or `start`. With `ids`, values follow cars."""
        old = self.arrays.get(name, values)
        known = self.arrays.get(f"{name} is known", np.zeros(self._envs, bool))
        if old.shape != values.shape:
            raise ValueError(f"its shape was {old.shape}, and is now {values.shape}")
        if ids is not None:
            columns = match_columns(self.arrays.get(f"{name} of cars", ids), ids)
            old = old[np.arange(self._envs)[:, None], columns]
            known = known[:, None] & (columns != ABSENT)
            self.keep(f"{name} of cars", ids)
        found = np.where(known.reshape(*known.shape, *[1] * (old.ndim - known.ndim)), old, start)
        self.keep(name, values)
        self.keep(f"{name} is known", np.ones(self._envs, bool))
        return found

    def replace(self, envs: Array, rows: dict[str, Array]) -> None:
        """Replace all that `envs` have stored with `rows`, which may be one row for all."""
        for name in self.arrays.keys() | rows.keys():
            like = rows[name] if name in rows else self.arrays[name]
            array = np.zeros((self._envs, *like.shape[1:]), like.dtype)
            if len(envs) < self._envs and name in self.arrays:
                old = self.arrays[name]
                array = old.astype(np.promote_types(like.dtype, old.dtype))
            array[envs] = rows.get(name, 0)
            self.arrays[name] = array
        if len(envs) == self._envs:
            self.arrays = {name: self.arrays[name] for name in rows}
