"""`record`: a trace of every car at every step of one episode."""

import warnings
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, TypeVar

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import refused, whole_number
from traffic_gym.core.limits import MAX_TRACE_BYTES, check_size
from traffic_gym.engine.batch.batch import Batch, Options
from traffic_gym.engine.compiler.outputs import FIRST_METRIC, REWARD
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.engine.task.registry import TASKS, task_name
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.trace import Trace
from traffic_gym.envs.argument import EnvArgument, EnvLike, read_env, read_env_and_start
from traffic_gym.evaluation.episodes import Episodes, run_episodes
from traffic_gym.policies.agent import PolicyLike
from traffic_gym.policies.loader import load, load_and_warn

AnyRecorder = TypeVar("AnyRecorder", bound="Recorder")


def record(
    env: EnvLike,
    policy: PolicyLike | None = None,
    seed: int = 0,
    options: Options = None,
    **fields: FieldValue,
) -> Trace:
    """Record every car at every step of one episode.

    Args:
        env: As in `evaluate`.
        policy: As in `evaluate`.
        seed: The episode is the one that `reset(seed=seed, options=options)` starts.
        options: Reset options, such as an exact start.
        **fields: Config fields. Also `observations=True` and `local_rewards=True`, which keep
            those in the trace, unless the road has a field of that name.

    Example:
        table = traffic_gym.record("PaceCar", "expert", horizon=300).table(units="si")
        seen = traffic_gym.record("Motorway", "expert", observations=True).observation
    """
    kept: dict[str, Any] = {}
    for name in ("observations", "local_rewards"):
        if name in fields and name not in _field_names(env):
            kept[name] = fields.pop(name)
            if not isinstance(kept[name], bool | np.bool_):
                raise refused(name, f"{kept[name]!r} is not allowed. Use True or False.")
    argument, start = read_env_and_start(env, fields, options)
    recorder = partial(Recorder, **kept)
    return run_recorder(argument, load_and_warn(policy, argument), seed, start, recorder).trace()


def _field_names(env: EnvLike) -> Collection[str]:
    entry = TASKS[task_name(env)] if isinstance(env, str) else read_env(env).task.entry
    return entry.task_class.config_class.model_fields.keys()


def trace_of(on: Task[Any] | EnvArgument, policy: Any, seed: int, options: Options = None) -> Trace:
    return run_recorder(on, policy, seed, options, Recorder).trace()


def run_recorder(
    on: Task[Any] | EnvArgument,
    policy: Any,
    seed: int,
    options: Options,
    new_recorder: Callable[[Batch], AnyRecorder],
) -> AnyRecorder:
    """Play one episode, and return the recorder that watched it."""
    argument = on if isinstance(on, EnvArgument) else EnvArgument(on)
    episode = Episodes(1, whole_number("seed", seed, 0), options, new_recorder)
    (recorder, *_), returns = run_episodes(argument, load(policy, argument), episode)
    if returns is not None and not np.isclose(returns[0], recorder.trace().reward.sum(), rtol=1e-4):
        warnings.warn("A trace holds the bare road's reward, not this env's own.", stacklevel=3)
    return recorder


def pictured_steps(task: Task[Any]) -> int:
    """Return how many steps a space-time diagram shows by default."""
    return min(task.config.horizon, task.clear_steps)


class Recorder:
    """Records each step of a batch's first env. `rows` counts the start and the steps so far."""

    def __init__(
        self, batch: Batch, observations: bool = False, local_rewards: bool = False
    ) -> None:
        self.task, self.rows = batch.task, 0
        if local_rewards and not self.task.has_local_reward:
            raise refused("local_rewards", f"{self.task.name} has none.")
        self._keeps_observations, self._keeps_local_rewards = observations, local_rewards
        self._tables: dict[str, Array] = {}

    def on_step(self, batch: Batch, actions: Array, measures: Array) -> None:
        values = batch.cars().arrays() | {"action": actions, "measures": measures.T}
        if self._keeps_local_rewards:
            has_rewards = self.rows and self.task.agents
            none = np.zeros((1, self.task.agents))
            values["local_reward"] = batch.local_rewards() if has_rewards else none
        if self._keeps_observations:
            values["observation"] = batch.observations()
        if not self._tables:
            self._allocate(batch, {name: by_env[0] for name, by_env in values.items()})
        for name, by_env in values.items():
            self._tables[name][self.rows] = by_env[0]
        self.rows += 1

    def _allocate(self, batch: Batch, row: dict[str, Array]) -> None:
        drives = self.task.drives_played(batch.roads.state)
        self._setting = self.task.config._setting(None if drives is None else drives[0])
        rows = self.task.config.horizon + 1
        size = rows * sum(value.nbytes for value in row.values())
        check_size(f"A record of {rows - 1:,} steps", size, MAX_TRACE_BYTES, "Lower the horizon.")
        self._tables = {name: np.empty((rows, *v.shape), v.dtype) for name, v in row.items()}

    def trace(self, first: int = 0, last: int | None = None) -> Trace:
        """Return the trace from row `first` to row `last`; by default, all that is recorded."""
        task, end = self.task, self.rows if last is None else last + 1
        tables = {name: table[first:end] for name, table in self._tables.items()}
        actions, measures = tables.pop("action")[1:], tables.pop("measures")
        local, observation = tables.pop("local_reward", None), tables.pop("observation", None)
        metrics = enumerate(task.metrics, start=FIRST_METRIC)
        return Trace(
            **tables,
            action=np.full(actions.shape, np.nan) if task.entry.without_control else actions,
            reward=measures[1:, REWARD],
            info={metric.name: measures[:, row] for row, metric in metrics},
            scenery=task.scenery,
            headline=task.headline,
            setting=self._setting,
            observation=observation,
            observation_names=() if observation is None else task.observation_names,
            local_reward=None if local is None else local[1:],
        ).with_lengths(task.scenery)
