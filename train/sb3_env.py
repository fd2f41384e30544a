"""The native Stable-Baselines3 VecEnv, in which each controlled car is one env (a row)."""

import time
import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.rows import Reward
from traffic_gym.engine.runtime.actions import check_actions
from traffic_gym.engine.task.task import Task
from traffic_gym.envs import spaces
from traffic_gym.envs.shell import ManyRoadShell, render_metadata


class TrafficVecEnv(ManyRoadShell, VecEnv):
    """An SB3 VecEnv in which each env, or row, is one controlled car.

    A car's row is `road * cars + car` or, if interleaved, `car * roads + road`. All roads end
    together, and restart within that same step. On an open road, a row is a slot that holds one car
    after another. It is also done when a car leaves or arrives, so no memory or value passes on.
    """

    def __init__(
        self,
        task: Task[Any],
        roads: int,
        reward: Reward,
        hold: int,
        threads: int,
        render_mode: str | None,
        interleave: bool = False,
    ) -> None:
        self._open(task, roads, render_mode, threads, reward, hold, interleave)
        one_car = spaces.observation_space(task, 1), spaces.action_space(task, 1)
        VecEnv.__init__(self, self._batch.size * task.agents, *one_car)
        self.metadata = render_metadata()
        self._actions = self._batch.no_actions
        self._returns = np.zeros(self._batch.size)
        self._opened_at = time.monotonic()
        roads_of = np.arange(self._batch.size)[:, None].repeat(task.agents, axis=1)
        self._road_of_row: list[int] = self._rows.of(roads_of).tolist()

    def reset(self) -> Array:
        options = self._options[0]
        others = (other for other in self._options if other is not options and (other or options))
        if not all(data_equivalence(other, options) for other in others):
            raise InputError("options: give all rows the same reset options.")
        # SB3 gives each row a seed. Road i takes the i-th, as in the Gymnasium vector env.
        observations, measures = self._restart(self._seeds[: self._batch.size], options)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = self._row_infos(measures)
        return self._resumed(observations)

    def step_async(self, actions: Any) -> None:
        batch = self._started("step")
        self._actions = check_actions(actions, (self.num_envs,), 1, batch.action_kind)

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        batch = self._started("step")
        rows, rewards, measures, team = self._rows.step(batch, self._actions)
        self._returns += team
        infos = self._row_infos(measures)
        ended = batch.any_truncated
        dones = np.full(self.num_envs, ended)
        if ended:
            self._close_episodes(rows, infos)
        if batch.task.has_slots:
            dones |= self._close_slots(rows, infos)
        if ended:
            rows = self.reset()
        if self.render_mode == "human":
            self._pictures()
        return rows, rewards.astype(np.float32), dones, infos

    def _resumed(self, observations: Array) -> Array:
        self._returns[:] = 0
        self._steps = self._batch.task.config.horizon - self._batch.elapsed(0)
        if self._batch.task.has_slots:
            self._car_ids = self._cars_by_row()
        return self._rows.of(observations)

    def _close_slots(self, rows: Array, infos: list[dict[str, Any]]) -> Array:
        """Truncate the rows whose car has changed, and return their mask.

        SB3 bootstraps their value from an empty slot's observation. Terminating them would teach a
        car to stay on the road while rewards are positive.
        """
        before, self._car_ids = self._car_ids, self._cars_by_row()
        changed = before != self._car_ids
        for row in np.flatnonzero(changed):
            infos[row]["terminal_observation"] = np.zeros_like(rows[row])
            infos[row]["TimeLimit.truncated"] = True
            infos[row]["car_changed"] = not self._batch.any_truncated
        return changed

    def _row_infos(self, measures: Array) -> list[dict[str, Any]]:
        infos = self._infos(measures)
        if len(infos) == self.num_envs:
            return infos
        return [infos[road].copy() for road in self._road_of_row]

    def _close_episodes(self, rows: Array, infos: list[dict[str, Any]]) -> None:
        returns = self._returns[self._road_of_row].tolist()
        seconds = time.monotonic() - self._opened_at
        for info, row, total in zip(infos, rows, returns, strict=True):
            # SB3 bootstraps past the horizon only if it finds both of these keys.
            info["terminal_observation"], info["TimeLimit.truncated"] = row, True
            info["episode"] = {"r": total, "l": self._steps, "t": seconds}

    def action_masks(self) -> Array:
        """Return the action masks that MaskablePPO asks for, as booleans (row, action).

        Example:
            MaskablePPO("MlpPolicy", make_sb3_env("Motorway", 8)).learn(100_000)
        """
        masks = self._ground_truth("action_masks").action_masks(self._rows.hold)
        setattr(self.action_space, spaces.MASKED, True)
        return self._rows.of(masks)

    def get_images(self) -> Sequence[Array | None]:
        """Return one image for each road, not for each row."""
        return self._pictures() if self.render_mode == "rgb_array" else [None] * self._batch.size

    def render(self, mode: str | None = None) -> Any:
        if self.render_mode in ("ansi", "human"):
            return self._pictures()[0]
        return super().render(mode)

    def close(self) -> None:
        self._viewer.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise AttributeError(
            f"Cannot set {attr_name}: a batched env's config is frozen. "
            'Change fields for the next episode with set_options({"fields": {...}}).'
        )

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name == "action_masks":
            return list(self.action_masks(*args, **kwargs)[list(self._get_indices(indices))])
        raise AttributeError(f"Cannot call {method_name}: rows of a batched env are not objects.")

    def env_is_wrapped(
        self,
        wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]],
        indices: VecEnvIndices = None,
    ) -> list[bool]:
        cars, roads = self._batch.task.agents, self._batch.size
        # This query is the only sign that SB3's evaluate_policy is starting.
        if wrapper_class is Monitor and cars > 1 and not (self._rows.interleave and roads > 1):
            warnings.warn(
                f"evaluate_policy and EvalCallback count each row as an episode, but here {cars} "
                "rows in a row are cars of one road: few episodes, and too small a spread. Use "
                "make_sb3_env(..., interleave=True) with a road for each episode, or "
                "traffic_gym.evaluate.",
                stacklevel=2,
            )
        # The adapter reports episodes as Monitor does, so SB3 scores by the team's return.
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]
