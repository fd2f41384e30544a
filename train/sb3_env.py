"""The native Stable-Baselines3 VecEnv: a row a controlled car."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, whole_number
from traffic_gym.envs import spaces
from traffic_gym.envs.shell import Reward, Shell, is_local, render_metadata
from traffic_gym.tasks.actions import check_actions
from traffic_gym.tasks.base import Task


class TrafficVecEnv(Shell, VecEnv):
    """Row `road * cars + car`. All roads end together, and restart within that same step."""

    def __init__(
        self,
        task: Task[Any],
        roads: int,
        reward: Reward,
        hold: int,
        threads: int,
        render_mode: str | None,
    ) -> None:
        self._local, self._hold = is_local(reward), whole_number("hold", hold, 1)
        self._open(task, roads, render_mode, threads)
        one_car = spaces.observation_space(task, 1), spaces.action_space(task, 1)
        VecEnv.__init__(self, self._batch.size * task.agents, *one_car)
        self.metadata = render_metadata()
        self._actions = self._batch.no_actions
        self._returns = np.zeros(self._batch.size)
        self._opened_at = time.monotonic()

    def reset(self) -> Array:
        options = self._options[0]
        if not all(data_equivalence(other, options) for other in self._options if other or options):
            raise InputError("options: give all rows the same reset options.")
        # seed() numbers the rows; road i takes the i-th number, as in the Gymnasium vector env.
        observations, figures = self._batch.reset(self._seeds[: self._batch.size], options)
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = 0
        self.reset_infos = self._row_infos(figures)
        return observations.reshape(self.num_envs, -1)

    def step_async(self, actions: Any) -> None:
        batch = self._started("step")
        rows = check_actions(actions, (self.num_envs,), 1, batch.task.action_count)
        self._actions = rows.reshape(batch.size, -1)

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        batch, earned, held = self._started("step"), np.zeros(self._actions.shape), 0
        while held == 0 or (held < self._hold and not batch.any_truncated):
            observations, figures = batch.step(self._actions)
            self._returns += figures[0]
            earned += batch.local_rewards() if self._local else figures[0, :, None]
            held += 1
        rows, infos = observations.reshape(self.num_envs, -1), self._row_infos(figures)
        ended = batch.any_truncated
        if ended:
            self._close_episodes(rows, infos)
            rows = self.reset()
        if self.render_mode == "human":
            self._pictures()
        return (
            rows,
            (earned / held).astype(np.float32).ravel(),
            np.full(self.num_envs, ended),
            infos,
        )

    def _row_infos(self, figures: Array) -> list[dict[str, Any]]:
        infos, cars = self._infos(figures), self._batch.task.agents
        return infos if cars == 1 else [info.copy() for info in infos for _ in range(cars)]

    def _close_episodes(self, rows: Array, infos: list[dict[str, Any]]) -> None:
        returns = self._returns.repeat(self._batch.task.agents).tolist()
        seconds = time.monotonic() - self._opened_at
        for info, row, total in zip(infos, rows, returns, strict=True):
            # SB3 bootstraps past the horizon only if it finds both of the first two.
            info["terminal_observation"], info["TimeLimit.truncated"] = row, True
            info["episode"] = {"r": total, "l": self.config.horizon, "t": seconds}

    def get_images(self) -> Sequence[Array | None]:
        """One picture a road."""
        return self._pictures() if self.render_mode == "rgb_array" else [None] * self._batch.size

    def render(self, mode: str | None = None) -> Any:
        return (
            self._pictures()[0] if self.render_mode in ("ansi", "human") else super().render(mode)
        )

    def close(self) -> None:
        self._viewer.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(f"Cannot set {attr_name}: a batched env's config is frozen.")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        raise AttributeError(f"Cannot call {method_name}: rows of a batched env are not objects.")

    def env_is_wrapped(
        self,
        wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]],
        indices: VecEnvIndices = None,
    ) -> list[bool]:
        # The adapter reports episodes as Monitor does, so SB3 scores by the team's return.
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]
