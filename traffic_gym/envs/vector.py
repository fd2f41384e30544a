"""The native Gymnasium vector env."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, choose, whole_number
from traffic_gym.envs import spaces
from traffic_gym.envs.shell import Shell, render_metadata, task_of
from traffic_gym.tasks.batch import Seeds
from traffic_gym.tasks.snapshot import Cars


class TrafficVectorEnv(Shell, VectorEnv[Array, Any, Array]):
    """`num_envs` episodes in one compiled call, behaving as a SyncVectorEnv of them would.

    `threads` shares the call among threads and changes no result.
    """

    def __init__(
        self,
        task: Any,
        num_envs: int = 1,
        render_mode: str | None = None,
        threads: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **fields: Any,
    ) -> None:
        described = task_of(task, fields)
        if max_episode_steps not in (None, -1):  # make_vec leaves the time limit to the env.
            limit = whole_number("max_episode_steps", max_episode_steps, 1)
            described = task_of(described, {"horizon": min(limit, described.config.horizon)})
        asked = getattr(autoreset_mode, "value", autoreset_mode)
        modes = [mode.value for mode in AutoresetMode]
        self.autoreset_mode = AutoresetMode(choose("autoreset_mode", asked, modes))
        self._open(described, num_envs, render_mode, threads)
        self.num_envs = self._batch.size
        self.metadata = {**render_metadata(), "autoreset_mode": self.autoreset_mode}
        self.single_observation_space = spaces.observation_space(described, described.agents)
        self.single_action_space = spaces.action_space(described, described.agents)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._shape = (self.num_envs, *self.single_observation_space.shape)

    def reset(
        self, *, seed: Seeds = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        options = dict(options or {})
        mask = self._check_mask(options.pop("reset_mask")) if "reset_mask" in options else None
        observations, figures = self._batch.reset(seed, options, mask)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        if self.render_mode == "human":
            self.render()
        return observations.reshape(self._shape), self._info(figures, mask)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        batch = self._started("step")
        checked = batch.check(actions)
        if batch.any_truncated:
            observations, figures = self._step_and_restart(checked)
        else:
            observations, figures = batch.step(checked)
        observations, rewards = observations.reshape(self._shape), figures[0]
        truncated, final = batch.truncated(), {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and batch.any_truncated:
            final = self._final_info(observations, figures, truncated)
            observations, figures = batch.reset(mask=truncated)
            observations = observations.reshape(self._shape)
        if self.render_mode == "human":
            self.render()
        terminated = np.zeros(self.num_envs, bool)
        return observations, rewards, terminated, truncated, self._info(figures) | final

    def cars(self) -> Cars:
        """Copies of every car, a row an env."""
        return self._started("cars").cars()

    def render(self) -> Any:
        return tuple(self._pictures()) if self.render_mode else None

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "_viewer"):  # Gymnasium also closes an env whose constructor raised.
            self._viewer.close()

    def _step_and_restart(self, actions: Array) -> tuple[Array, Array]:
        if self.autoreset_mode is AutoresetMode.DISABLED:
            raise InputError("Autoreset is disabled: reset the truncated envs before step().")
        ended = self._batch.truncated()
        if ended.all():
            return self._batch.reset()
        rewards = self._batch.step(actions)[1][0]
        observations, figures = self._batch.reset(mask=ended)
        figures[0] = np.where(ended, 0, rewards)
        return observations, figures

    def _info(self, figures: Array, mask: Array | None = None) -> dict[str, Any]:
        present = np.empty((len(figures), self.num_envs), bool)
        present[:] = True if mask is None else mask
        if mask is not None:
            figures = np.where(mask, figures, 0)
        info = {}
        for row, name in enumerate(self._metric_names, start=1):
            info[name], info[f"_{name}"] = figures[row], present[row]
        return info

    def _final_info(self, observations: Array, figures: Array, ended: Array) -> dict[str, Any]:
        last_seen = np.full(self.num_envs, None, object)
        for env in np.flatnonzero(ended):
            last_seen[env] = observations[env]
        return {
            "final_obs": last_seen,
            "_final_obs": ended.copy(),
            "final_info": self._info(figures, ended),
            "_final_info": ended.copy(),
        }

    def _check_mask(self, mask: Any) -> Array:
        mask = np.asarray(mask)
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not mask.any():
            raise InputError(
                f"reset_mask: use {self.num_envs} booleans, at least one of them true."
            )
        return mask
