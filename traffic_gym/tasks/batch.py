"""Many episodes of one task, stepped by one compiled call. Every shell is built on this."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from traffic_gym.core import limits
from traffic_gym.core.arrays import Array, owned
from traffic_gym.core.errors import InputError, unknown, whole_number
from traffic_gym.roads.jit import entry_point
from traffic_gym.tasks.actions import check_actions
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.figures import FIRST_METRIC, REWARD
from traffic_gym.tasks.memory import aligned_zeros, batch_bytes
from traffic_gym.tasks.seeds import Seeds, Streams
from traffic_gym.tasks.snapshot import Cars, widened
from traffic_gym.tasks.state import RoadState, check_fits, road_of
from traffic_gym.tasks.threads import share_out
from traffic_gym.tasks.traffic import Before
from traffic_gym.tasks.variants import apply_changes, remember, wrong_result

Options = Mapping[str, Any] | None


class Batch:
    """`size` episodes. `reset` and `step` return new arrays: observations and figures.

    Observations are (env, agent, ...). Figures are (row, env): the reward, then the task's
    metrics. A variant's reward and observation are put in here, under all shells.
    """

    def __init__(self, task: Task[Any], size: int, threads: int = 1) -> None:
        self.size = whole_number("num_envs", size, 1, task.most_envs)
        self.threads = whole_number("threads", threads, 1, limits.MAX_THREADS)
        self._allocate(task)
        self.started = False
        self._envs = np.arange(self.size)
        self._streams: Streams | None = None  # Drawn at the first reset, so that copies differ.
        # One clock and a deadline an env spare each step a pass over the batch.
        self._clock = 0
        self._deadlines = np.zeros(self.size, np.int64)
        self._first_deadline = 0
        self._seen: Array | None = None  # The last observations, if they are a variant's own.

    def _allocate(self, task: Task[Any]) -> None:
        limits.check_size(
            f"A batch of {self.size:,} {task.name} envs",
            batch_bytes(task, self.size, self.threads),
            limits.MAX_BATCH_BYTES,
            "Use fewer envs, cars or controlled cars.",
        )
        self.task, self.state = task, task.new_state(self.size, aligned_zeros)
        self._units = len(self.state.key)
        threads = range(min(self.threads, self._units))
        self._scratches = [task.new_scratch(self.size, aligned_zeros) for _ in threads]
        self._compiled: dict[Callable[..., None], Callable[..., None]] = {}
        self._varies = bool(task.entry.changes)
        self.action_count = task.action_count
        self._observation_shape = (self.size, task.agents, len(task.features))
        self._figure_shape = (FIRST_METRIC + len(task.metrics), self.size)
        action_type = np.int64 if self.action_count else np.float64
        self.no_actions = np.zeros((self.size, task.agents), action_type)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "state": self.state._asdict(), "_compiled": {}, "_scratches": []}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__dict__.update({name: owned(value) for name, value in saved.items()})
        self._allocate(self.task)
        for name, array in saved["state"].items():
            getattr(self.state, name)[...] = array

    def reset(
        self, seed: Seeds = None, options: Options = None, mask: Array | None = None
    ) -> tuple[Array, Array]:
        """Start new episodes, everywhere or where `mask` is set. An int seed means seed + i."""
        task, start = self._parse(options or {})
        envs = self._envs if mask is None else np.flatnonzero(mask)
        whole = len(envs) == self.size
        if not whole and not self.started:
            raise InputError("reset_mask: the first reset must include every env.")
        if not whole and task is not self.task:
            raise InputError("fields: all envs share them, so reset all to change them.")
        streams = (self._streams or Streams.unseeded(self.size)).reseeded(seed, envs)
        if task is not self.task:
            self._allocate(task)
        fresh = self if whole else Batch(task, len(envs), self.threads)
        fresh._start(streams.keys(envs), start)
        if not whole:
            task.insert(self.state, envs, task.extract(fresh.state, fresh._envs))
        streams.episodes[envs] += 1
        self._streams = streams
        self._set_elapsed(envs, 0)
        return self._observe_afresh(self._seen if not whole else None, envs)

    def check(self, actions: Any, single: bool = False) -> Array:
        """`actions` in the form that `step` takes, or an InputError."""
        leading = () if single else (self.size,)
        return check_actions(actions, leading, self.task.agents, self.action_count)

    def step(self, actions: Array) -> tuple[Array, Array]:
        """Advance every episode. `actions` must have come from `check`."""
        self._clock += 1
        if not self._varies:
            return self._run_step(True, actions)
        return self._vary(remember(self), actions, *self._run_step(True, actions))

    def step_held(
        self, actions: Array, hold: int, local: bool
    ) -> tuple[Array, Array, Array, Array]:
        """`step`, `hold` times or to the horizon.

        Beside the last observations and figures, it returns each agent's mean reward, local or
        the team's, and each env's sum of team rewards.
        """
        team, own, held = np.zeros(self.size), np.zeros(actions.shape if local else 0), 0
        while held == 0 or (held < hold and not self.any_truncated):
            observations, figures = self.step(actions)
            team += figures[REWARD]
            if local:
                own += self.local_rewards()
            held += 1
        earned = own / held if local else (team / held)[:, None].repeat(self.task.agents, axis=1)
        return observations, figures, earned, team

    def get_state(self) -> RoadState:
        assert self._streams is not None
        task = self.task
        return RoadState(
            road_of(task),
            task.config.model_dump(),
            elapsed=self._clock - self._deadlines + task.config.horizon,
            arrays=task.extract(self.state, self._envs),
            streams=self._streams,
            observations={} if self._seen is None else {task.name: self._seen},
        )

    def set_state(self, state: RoadState, seed: Seeds = None) -> Array:
        """Go on from `state`, with its noise or that of `seed`. One road is copied to all envs."""
        check_fits(state, self.task, self.size)
        streams = Streams(*(np.resize(part, self.size) for part in state.streams))
        streams, arrays = streams.reseeded(seed, self._envs), dict(state.arrays)
        # No reset uses episode -1, so a planner cannot meet the real future by its choice of seed.
        renewed = streams.episodes == 0 if seed is not None else False
        arrays["key"] = np.where(renewed, streams.keys(self._envs, ahead=-1), arrays["key"])
        self.task.insert(self.state, self._envs, arrays)
        self._streams = streams
        self._set_elapsed(self._envs, state.elapsed)
        return self._observe_afresh(state.observations.get(self.task.name), self._envs[:0])[0]

    @property
    def any_truncated(self) -> bool:
        return self._clock >= self._first_deadline

    def truncated(self) -> Array:
        return self._deadlines <= self._clock if self.any_truncated else np.zeros(self.size, bool)

    def elapsed(self, env: int) -> int:
        """Steps since this env's reset."""
        return int(self._clock - self._deadlines[env] + self.task.config.horizon)

    def cars(self) -> Cars:
        cars = self.task.cars(self.state)
        return cars if len(cars.id) == self.size else cars.rows(slice(self.size))

    def car_array(self, name: str) -> Array:
        """One of the task's `car_arrays`, without the cost of the others."""
        return widened(self.task.by_env(getattr(self.state, name))[: self.size])

    def observations(self) -> Array:
        """The present observations, again."""
        return self.base_observations() if self._seen is None else self._seen.copy()

    def base_observations(self) -> Array:
        """The road's own, whatever a variant shows in their place."""
        return self._run_step(False, self.no_actions)[0]

    def filled(self, base_observations: Array) -> Array:
        """(env, agent): which slots hold a car, on a task that has slots."""
        return base_observations[..., 0] > 0

    def figures(self) -> Array:
        """The bare road's present ones, again."""
        return self._run_step(False, self.no_actions)[1]

    def local_rewards(self) -> Array:
        return self.task.local_rewards(self.state, self._scratches[0])[: self.size]

    def _parse(self, options: Mapping[str, Any]) -> tuple[Task[Any], Any]:
        """The task that reset options ask for, and its exact start or None."""
        task, placing = self.task, {k: v for k, v in options.items() if k != "fields"}
        for name in placing:
            if name not in task.start_options:
                raise unknown(f"{task.name} reset option", name, ["fields", *task.start_options])
        if "fields" in options:
            task = with_same_spaces(task, options["fields"])
        return task, task.parse_start(placing) if placing else None

    def _start(self, keys: Array, start: Any) -> None:
        self.task.insert(self.state, self._envs, {"key": keys})
        self._run(type(self.task).start_kernel)
        if start is not None:
            self.task.place(self.state, start)

    def _set_elapsed(self, envs: Array, elapsed: Array | int) -> None:
        self._deadlines[envs] = self._clock - elapsed + self.task.config.horizon
        self._first_deadline = int(self._deadlines.min())
        self.started = True

    def _observe_afresh(self, kept: Array | None, renewed: Array) -> tuple[Array, Array]:
        """Observe without a step. A variant's `kept` observations stay, but for envs `renewed`."""
        observations, figures = self._run_step(False, self.no_actions)
        figures[REWARD] = 0
        if self._varies:
            observations, figures = self._vary(None, self.no_actions, observations, figures)
        if kept is not None:
            stays = np.isin(self._envs, renewed, invert=True)
            observations[stays] = np.broadcast_to(kept, observations.shape)[stays]
            self._seen = observations.copy()
        return observations, figures

    def _vary(
        self, before: Before | None, actions: Array, observations: Array, figures: Array
    ) -> tuple[Array, Array]:
        observations, figures = apply_changes(self, before, actions, observations, figures)
        task = self.task
        if task.entry.observer and task.agents:
            if observations.shape[2:] != task.observation_shape:
                name, _, function = next(c for c in reversed(task.entry.changes) if c.observation)
                problem = f"{observations.shape[2:]} for a car, after {task.observation_shape}"
                raise wrong_result(name, "observation", function, f"the shape {problem}")
            self._seen = observations.copy()
        return observations, figures

    def _blanks(self) -> tuple[Array, Array]:
        return np.empty(self._observation_shape, np.float32), np.empty(self._figure_shape)

    def _run_step(self, moving: bool, actions: Array) -> tuple[Array, Array]:
        observations, figures = self._blanks()
        task = self.task
        kernel = type(task).step_kernel
        compiled = self._compiled.get(kernel)
        if compiled is None or self.threads > 1:
            self._run(kernel, moving, actions, observations, figures)
        else:  # As `_run` does, less a tenth of a single env's step.
            state, scratch, last = self.state, self._scratches[0], self._units
            compiled(task.setup, state, scratch, 0, last, moving, actions, observations, figures)
        return observations, figures

    def _run(self, kernel: Callable[..., None], *arguments: Any) -> None:
        setup, state, scratches = self.task.setup, self.state, self._scratches
        whole = (setup, state, scratches[0], 0, self._units, *arguments)
        compiled = self._compiled.get(kernel)
        if compiled is None:
            compiled = self._compiled[kernel] = entry_point(kernel, whole)
        if len(scratches) == 1:
            compiled(*whole)
        else:
            share_out(
                lambda *part: compiled(setup, state, *part, *arguments), scratches, self._units
            )


def probe_observation(task: Task[Any]) -> tuple[int, ...]:
    """The shape of what a variant's function lets one car observe."""
    batch = Batch(task, 2 if task.agents != 2 else 3)  # So that swapped axes show.
    batch._start(np.arange(batch.size, dtype=np.uint64), None)
    results = batch._run_step(False, batch.no_actions)
    return apply_changes(batch, None, batch.no_actions, *results)[0].shape[2:]


def with_same_spaces(task: Task[Any], fields: object) -> Task[Any]:
    """The task with other fields, if an env of it could go on with those."""
    if not isinstance(fields, Mapping):
        raise InputError(
            f'fields: {fields!r} is not allowed. Use a dict, such as {{"horizon": 50}}.'
        )
    changed = task.entry.make({**task.config.model_dump(), **fields})
    if changed.config == task.config:
        return task
    for part, words in (
        ("agents", "number of controlled cars"),
        ("observation_names", "observation's columns"),
        ("action_parts", "actions"),
    ):
        if getattr(changed, part) != getattr(task, part):
            raise InputError(
                f"fields: {dict(fields)} would change the {words}, and so the env's spaces. "
                "Make a new env."
            )
    return changed
