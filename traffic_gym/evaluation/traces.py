"""`record`: a trace of every car at every step of one episode."""

import warnings
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import whole_number
from traffic_gym.core.limits import MAX_TRACE_BYTES, check_size
from traffic_gym.engine.batch.batch import Batch, Options
from traffic_gym.engine.compiler.outputs import FIRST_METRIC, REWARD
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.trace import Trace
from traffic_gym.envs.argument import EnvArgument, EnvLike, read_env_and_start
from traffic_gym.evaluation.episodes import Episodes, run_episodes
from traffic_gym.policies.agent import PolicyLike
from traffic_gym.policies.loader import load, load_and_warn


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
        **fields: Config fields.

    Example:
        table = traffic_gym.record("PaceCar", "expert", horizon=300).table(units="si")
    """
    argument, start = read_env_and_start(env, fields, options)
    return trace_of(argument, load_and_warn(policy, argument), seed, start)


def trace_of(on: Task[Any] | EnvArgument, policy: Any, seed: int, options: Options = None) -> Trace:
    argument = on if isinstance(on, EnvArgument) else EnvArgument(on)
    episode = Episodes(1, whole_number("seed", seed, 0), options, _Recorder)
    watchers, returns = run_episodes(argument, load(policy, argument), episode)
    trace = watchers[0].trace()
    if returns is not None and not np.isclose(returns[0], trace.reward.sum(), rtol=1e-4):
        warnings.warn("A trace holds the bare road's reward, not this env's own.", stacklevel=3)
    return trace


def pictured_steps(task: Task[Any]) -> int:
    """Return how many steps a space-time diagram shows by default."""
    return min(task.config.horizon, task.clear_steps)


class _Recorder:
    """Records each step of a batch's first env."""

    def __init__(self, batch: Batch) -> None:
        self._task, self._step = batch.task, 0
        self._tables: list[Array] = []

    def on_step(self, batch: Batch, actions: Array, measures: Array) -> None:
        self._cars = batch.cars().arrays()
        values = [*(array[0] for array in self._cars.values()), actions[0], measures[:, 0]]
        if not self._tables:
            drives = self._task.drives_played(batch.roads.state)
            self._setting = self._task.config._setting(None if drives is None else drives[0])
            rows = self._task.config.horizon + 1
            size = rows * sum(value.nbytes for value in values)
            check_size(
                f"A record of {rows - 1:,} steps", size, MAX_TRACE_BYTES, "Lower the horizon."
            )
            self._tables = [np.empty((rows, *value.shape), value.dtype) for value in values]
        for table, value in zip(self._tables, values, strict=True):
            table[self._step] = value
        self._step += 1

    def trace(self) -> Trace:
        *car_tables, actions, measures = self._tables
        metrics = enumerate(self._task.metrics, start=FIRST_METRIC)
        actions = actions[1:]
        return Trace(
            **dict(zip(self._cars, car_tables, strict=True)),
            action=np.full(actions.shape, np.nan) if self._task.entry.without_control else actions,
            reward=measures[1:, REWARD],
            info={metric.name: measures[:, row] for row, metric in metrics},
            scenery=self._task.scenery,
            headline=self._task.headline,
            setting=self._setting,
        ).with_lengths(self._task.scenery)
