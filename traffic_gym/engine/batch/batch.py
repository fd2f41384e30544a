"""`Batch`: many episodes of one task, stepped by one compiled call. Every env class wraps one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from traffic_gym.core import limits
from traffic_gym.core.arrays import Array, writable_copy
from traffic_gym.core.errors import InputError, unknown, whole_number
from traffic_gym.engine.batch.global_state import global_state
from traffic_gym.engine.batch.seeds import Seeds, Streams, seeded_envs
from traffic_gym.engine.batch.state import RoadState, check_fits
from traffic_gym.engine.factory.tasks import with_same_spaces
from traffic_gym.engine.runtime.actions import check_actions, no_actions
from traffic_gym.engine.runtime.bare_roads import BareRoads
from traffic_gym.engine.runtime.slots import warn_of_shortage
from traffic_gym.engine.task.cars import ABSENT, Cars
from traffic_gym.engine.task.config import all_fields
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.variants.varied_roads import VariedRoads, is_varied

Options = Mapping[str, Any] | None


class Batch:
    """`size` episodes of a task, with their seeds, horizon and any variant or imperfect sensors.

    `reset` and `step` return new arrays: observations of shape (env, agent, ...), and measures of
    shape (row, env), whose rows are the reward and then the task's metrics.
    """

    roads_class = BareRoads

    def __init__(self, task: Task[Any], size: int, threads: int = 1) -> None:
        self.size = whole_number("num_envs", size, 1, task.most_envs)
        self.threads = whole_number("threads", threads, 1, limits.MAX_THREADS)
        self._allocate(task)
        self.started = False
        self._envs = np.arange(self.size)
        self._streams: Streams | None = None  # Seeds. Drawn at the first reset, so copies differ.
        self._saved_streams: Streams | None = None  # Saved while `set_state` overrides the seeds.
        # With one clock and a deadline per env, a step need not update a counter for each env.
        self._clock = 0
        self._deadlines = np.zeros(self.size, np.int64)
        self._first_deadline = 0

    def _allocate(self, task: Task[Any]) -> None:
        self.roads = self.roads_class(task, self.size, self.threads)
        self.task, self.action_kind = task, task.action_kind
        self._outer = VariedRoads(task, self.roads) if is_varied(task) else self.roads
        self.no_actions = no_actions(task, self.size)

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__dict__.update({name: writable_copy(value) for name, value in saved.items()})

    def reset(
        self, seed: Seeds = None, options: Options = None, mask: Array | None = None
    ) -> tuple[Array, Array]:
        """Start new episodes in all envs, or those in `mask`. Env i gets an int `seed` + i."""
        task, start = self._parse_options(options or {})
        envs = self._envs if mask is None else np.flatnonzero(mask)
        whole = len(envs) == self.size
        if not whole and not self.started:
            raise InputError("reset_mask: the first reset must include every env.")
        if not whole and task is not self.task:
            raise InputError("fields: all envs share them, so reset all to change them.")
        streams = (self._streams or Streams.unseeded(self.size)).reseeded(seed, envs)
        if task is not self.task:
            self._allocate(task)
        if whole:
            self._outer.start(streams.keys(envs), start)
        else:
            self._outer.restart(envs, streams.keys(envs), start)
        streams.episodes[envs] += 1
        self._streams, self._saved_streams = streams, None
        self._set_elapsed(envs, 0)
        return self._outer.first_look(envs)

    def forget_seeds(self) -> None:
        """Replace every env's seed with fresh entropy, for the next reset."""
        self._streams = Streams.unseeded(self.size)

    def check(self, actions: Any, single: bool = False) -> Array:
        """Validate `actions`, and return them in the form that `step` takes."""
        leading = () if single else (self.size,)
        return check_actions(actions, leading, self.task.agents, self.action_kind)

    def step(self, actions: Array) -> tuple[Array, Array]:
        """Advance every episode. `actions` must have come from `check`."""
        self._clock += 1
        if self._clock == self._first_deadline:
            warn_of_shortage(self.roads)
        return self._outer.step(actions)

    def get_state(self) -> RoadState:
        assert self._streams is not None
        task = self.task
        return RoadState(
            task.entry.road,
            all_fields(task.config),
            elapsed=self._clock - self._deadlines + task.config.horizon,
            arrays=self.roads.extract(),
            streams=self._streams,
            kept=self._outer.extract() if isinstance(self._outer, VariedRoads) else {},
            of_vector_env=self.size > 1,
        )

    def set_state(self, state: RoadState, seed: Seeds = None) -> Array:
        """Restore a state, with its own noise or that of `seed`. One road is copied to all envs."""
        check_fits(state, self.task, self.size)
        own = self._saved_streams or self._streams
        if state.of_vector_env and len(state.elapsed) == self.size:
            own = state.streams
        own = own or state.streams.expand(self.size)
        streams, arrays = own.reseeded(seed, self._envs), dict(state.arrays)
        if seed is not None:
            # No reset uses episode -1, so a planner never draws a real episode's future noise.
            new_keys = streams.keys(self._envs, ahead=-1)
            arrays["key"] = np.where(seeded_envs(seed, self.size), new_keys, arrays["key"])
        self.roads.insert(self._envs, arrays)
        self._streams, self._saved_streams = streams, own
        self._set_elapsed(self._envs, state.elapsed)
        if isinstance(self._outer, VariedRoads):
            return self._outer.resume(arrays["key"], state.elapsed, state.kept)
        return self.roads.observations()

    @property
    def any_truncated(self) -> bool:
        return self._clock >= self._first_deadline

    def truncated(self) -> Array:
        return self._deadlines <= self._clock if self.any_truncated else np.zeros(self.size, bool)

    def elapsed(self, env: int) -> int:
        """Return the number of steps since an env's reset."""
        return int(self._clock - self._deadlines[env] + self.task.config.horizon)

    def cars(self) -> Cars:
        return self.roads.cars()

    def observations(self) -> Array:
        """Return the current observations without stepping."""
        return self._outer.observations()

    def base_observations(self) -> Array:
        """Return the road's own observations through the sensors, ignoring a variant's."""
        return self._outer.base_observations()

    def local_rewards(self) -> Array:
        """Return each car's reward for the last step, as (env, agent)."""
        return self._outer.local_rewards()

    def car_ids(self) -> Array:
        """Return the id of each agent's car, or -1 for an empty slot, as (env, agent)."""
        return self.roads.car_ids()

    def state(self, max_cars: int | None = None) -> Array:
        """Return the global state for a critic, as (env, number), padded to `max_cars` cars."""
        return global_state(self.roads, max_cars)

    def action_masks(self, hold: int = 1) -> Array:
        """Return (env, agent, action) masks that keep one of each set of actions that act alike.

        `hold` is the number of steps for which the actions will be repeated.
        """
        task = self.task
        if not task.action_count:
            raise InputError(f"action_masks: {task.name} has continuous actions, so it has none.")
        shape = self.size, task.agents, task.action_count
        # A variant's action function may tell any two actions apart. And while an action is held,
        # an unknown car may take over the slot.
        if task.entry.actor or (task.has_slots and hold > 1):
            return np.ones(shape, bool)
        masks = self.roads.distinct_actions(hold)
        masks = np.ones(shape, bool) if masks is None else masks
        if task.has_slots:  # An empty slot's action is ignored.
            masks[self.car_ids() == ABSENT] = np.arange(task.action_count) == 0
        return masks

    def _parse_options(self, options: Mapping[str, Any]) -> tuple[Task[Any], Any]:
        """Return the task that reset options ask for, and the cars' start if they give one."""
        task, start_options = self.task, {k: v for k, v in options.items() if k != "fields"}
        for name in start_options:
            if name not in task.start_options:
                raise unknown(f"{task.name} reset option", name, ["fields", *task.start_options])
        if "fields" in options:
            task = with_same_spaces(task, options["fields"])
        return task, task.parse_start(start_options) if start_options else None

    def _set_elapsed(self, envs: Array, elapsed: Array | int) -> None:
        self._deadlines[envs] = self._clock - elapsed + self.task.config.horizon
        self._first_deadline = int(self._deadlines.min())
        self.started = True


class BatchEnv:
    """The base of the package's env classes, through which lower layers reach an env's batch."""

    _batch: Batch

    def _started(self, call: str) -> Batch:
        """Return the batch, or raise an error naming `call` if no episode is under way."""
        raise NotImplementedError

    @property
    def _held_steps(self) -> int:
        """The number of road steps in one step of this env."""
        raise NotImplementedError

    def _cars_by_row(self) -> Array:
        """Return the id of the car that each row of the observation belongs to, or -1."""
        raise NotImplementedError
