"""The Gymnasium env, which simulates one road."""

import warnings
from typing import Any

import gymnasium
import numpy as np

from traffic_gym import guards
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import whole_number
from traffic_gym.core.table_fields import TableResetsEntries
from traffic_gym.engine.task.config import FieldValue, all_fields
from traffic_gym.engine.task.registry import TASKS, env_id
from traffic_gym.engine.task.task import Task
from traffic_gym.envs import spaces
from traffic_gym.envs.argument import EnvLike, task_of
from traffic_gym.envs.shell import OneRoadShell, render_metadata


class TrafficEnv(OneRoadShell, gymnasium.Env[Array, Any]):
    """One road of a task. `gymnasium.make` returns this, and `help(env)` lists its fields.

    Args:
        task: A task's name or id.
        render_mode: None, "rgb_array", "ansi" or "human".
        hold: Repeats each action for that many steps, and returns their mean reward.
        **fields: Config fields.

    Example:
        env = gymnasium.make("traffic_gym/PaceCar-v0", cars=16)
        observation, info = env.reset(seed=0, options={"fields": {"cars": 20}})
    """

    metadata = render_metadata()

    def __init__(
        self, task: EnvLike, render_mode: str | None = None, *, hold: int = 1, **fields: FieldValue
    ) -> None:
        resolved = task_of(task, fields)
        self._open(resolved, 1, render_mode, hold=hold)
        self.metadata = render_metadata()
        self.observation_space = spaces.observation_space(resolved, resolved.agents)
        self.action_space = spaces.action_space(resolved, resolved.agents)
        self._observation_index = (0, 0) if resolved.agents == 1 else 0
        # A single discrete action skips the array checks, which cost more than the step itself.
        self._fast_action_count = resolved.action_count if resolved.agents == 1 else 0
        self._action = np.zeros((1, 1), np.int64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode. `options` may hold config `fields`, and start values (`position`)."""
        guards.check_calling_wrappers(type(self.config).model_fields)
        if seed is not None:
            seed = whole_number("seed", seed, 0)
            super().reset(seed=seed)
        elif not self._batch.started and self._np_random is not None:  # Set by the user.
            seed = int(self.np_random.integers(2**63))
        observations, measures = self._restart(seed, options)
        if self.render_mode == "human":
            self.render()
        return observations[self._observation_index], self._infos(measures)[0]

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        batch = self._started("step")
        if type(action) in (int, np.int64) and 0 <= action < self._fast_action_count:
            actions = self._action
            actions[0, 0] = action
        else:
            actions = batch.check(action, single=True)
        if self._rows.hold == 1:
            observations, measures = batch.step(actions)
            reward, *metrics = measures.ravel().tolist()
        else:
            rows, rewards, measures, _ = self._rows.step(batch, actions)
            observations, reward, metrics = rows[None], rewards.item(0), measures[1:, 0].tolist()
        if self.render_mode == "human":
            self.render()
        info = dict(zip(self._metric_names, metrics))  # noqa: B905  (strict is slow)
        return observations[self._observation_index], reward, False, batch.any_truncated, info

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        if self._is_field(name) and name not in vars(self):
            raise guards.field_set_as_attribute(name, value)
        return super().set_wrapper_attr(name, value, force=force)

    def _resumed(self, observations: Array) -> Array:
        return observations[self._observation_index]


def bare_env(task: Task[Any]) -> Any:
    """Make the task's unwrapped env, through `gymnasium.make` as a user would."""
    if TASKS.get(task.name) is not task.entry:  # Another task has since taken the name.
        return TrafficEnv(task)
    with warnings.catch_warnings(action="ignore", category=TableResetsEntries):  # Already warned.
        warnings.filterwarnings("ignore", ".*is out of date")  # The user chose this version.
        return gymnasium.make(env_id(task.name), **all_fields(task.config))
