"""The native Gymnasium vector env."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, choose, refused, whole_number
from traffic_gym.engine.batch.rows import Reward, checked_reward
from traffic_gym.engine.batch.seeds import Seeds
from traffic_gym.engine.compiler.outputs import FIRST_METRIC, REWARD
from traffic_gym.engine.factory.tasks import with_fields
from traffic_gym.engine.runtime.actions import check_actions
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.envs import spaces
from traffic_gym.envs.argument import EnvLike, task_of, within_horizon
from traffic_gym.envs.shell import ManyRoadShell, render_metadata


class TrafficVectorEnv(ManyRoadShell, VectorEnv[Array, Any, Array]):
    """Many roads in one compiled call, behaving as a SyncVectorEnv of them would.

    Args:
        task: A task's name or id.
        num_envs: The number of roads.
        render_mode: None, "rgb_array", "ansi" or "human".
        threads: The number of threads that share a step. It changes no result.
        autoreset_mode: "NextStep", "SameStep" or "Disabled".
        max_episode_steps: Shortens the horizon.
        rows: Makes each controlled car a sub-env, with index `road * cars + car`.
        reward: With `rows`, "local" gives each car its own reward, which covers that car and the
            cars behind it. With "team", a road's cars share one reward.
        hold: Repeats each action for that many steps, and returns their mean reward.
        **fields: Config fields.

    Example:
        envs = gymnasium.make_vec("traffic_gym/Cooperative-v0", 64, rows=True, reward="local")
    """

    # The last step's local rewards, if the roads no longer show them, as after an autoreset.
    _kept_local_rewards: Array | None = None

    def __init__(
        self,
        task: EnvLike,
        num_envs: int = 1,
        render_mode: str | None = None,
        threads: int = 1,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        *,
        rows: bool = False,
        reward: Reward = "team",
        hold: int = 1,
        **fields: FieldValue,
    ) -> None:
        resolved = task_of(task, fields)
        if max_episode_steps not in (None, -1):  # make_vec leaves the time limit to the env.
            limit = whole_number("max_episode_steps", max_episode_steps, 1)
            resolved = with_fields(resolved, {"horizon": within_horizon(limit, resolved)})
        requested = getattr(autoreset_mode, "value", autoreset_mode)
        modes = [mode.value for mode in AutoresetMode]
        self.autoreset_mode = AutoresetMode(choose("autoreset_mode", requested, modes))
        self._open(resolved, num_envs, render_mode, threads, reward, hold)
        self._row_per_car = bool(rows)
        self._envs_per_road = resolved.agents if rows else 1
        self._cars_per_env = 1 if rows else resolved.agents
        if self._rows.reward == "local" and self._cars_per_env > 1:
            raise refused("reward", "the local one differs from car to car, so it needs rows=True.")
        self.num_envs = self._batch.size * self._envs_per_road
        self.metadata = {**render_metadata(), "autoreset_mode": self.autoreset_mode}
        self.single_observation_space = spaces.observation_space(resolved, self._cars_per_env)
        self.single_action_space = spaces.action_space(resolved, self._cars_per_env)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._shape = (self.num_envs, *self.single_observation_space.shape)
        names = enumerate(self._metric_names, start=FIRST_METRIC)
        self._info_keys = [(row, name, f"_{name}") for row, name in names]

    def reset(
        self, *, seed: Seeds = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start episodes. Road i is seeded with `seed + i`, or with `seed[i]` if it is a list."""
        options = dict(options or {})
        mask = self._check_mask(options.pop("reset_mask")) if "reset_mask" in options else None
        observations, measures = self._restart(seed, options, mask)
        self._forget_local_rewards(mask)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        if self.render_mode == "human":
            self.render()
        return observations.reshape(self._shape), self._info(measures, mask)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        batch = self._started("step")
        checked = check_actions(actions, (self.num_envs,), self._cars_per_env, batch.action_kind)
        if self._kept_local_rewards is not None:
            self._kept_local_rewards = None
        advance = self._step_and_restart if batch.any_truncated else self._advance
        by_road = checked if self._envs_per_road == 1 else checked.reshape(batch.no_actions.shape)
        observations, measures, rewards = advance(by_road)
        observations = observations.reshape(self._shape)
        truncated, final = batch.truncated(), {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and batch.any_truncated:
            final = self._final_info(observations, measures, truncated)
            if batch.task.has_local_reward:
                self._kept_local_rewards = self._last_local_rewards()
            observations, initial = batch.reset(mask=truncated)
            measures = np.where(truncated, initial, measures)
            observations = observations.reshape(self._shape)
        if self.render_mode == "human":
            self.render()
        terminated, info = np.zeros(self.num_envs, bool), self._info(measures)
        info.update(final)
        return observations, rewards, terminated, self._per_env(truncated), info

    def state(self) -> Array:
        """Return the global state for a centralised critic, as (road, number).

        Each car has five numbers in [-1, 1]: its presence, position, speed, lane and whether it is
        controlled. The cars have the order of `cars()`, and an absent one is all zeros. With
        `rows`, each car's env gets its road's state.

        Example:
            values = critic(envs.unwrapped.state())
        """
        state = self._ground_truth("state").state(self._max_cars)
        return state if self._envs_per_road == 1 else state.repeat(self._envs_per_road, axis=0)

    def action_masks(self) -> Array:
        """Return the actions that are worth telling apart now, as booleans (road, car, action).

        A masked action is legal, but does to the road just what an allowed one does. Masks come
        from the true road, whatever the sensors show. With `rows`, the shape is (env, action).

        Example:
            actions = np.where(envs.unwrapped.action_masks(), logits, -np.inf).argmax(axis=-1)
        """
        return self._by_car(self._ground_truth("action_masks").action_masks(self._rows.hold))

    def local_rewards(self) -> Array:
        """Return each car's local reward for the last step, as (road, car), or with `rows` (env,).

        These are what `reward="local"` pays. They are 0 after `reset` and `set_state`.

        Example:
            envs.step(actions)
            rewards = envs.unwrapped.local_rewards()
        """
        checked_reward("local", self._started("local_rewards").task)
        return self._by_car(self._last_local_rewards())

    def car_ids(self) -> Array:
        """Return the id of the car behind each row, or -1, as (road, car), or with `rows` (env,).

        Within an episode, a change means that the row's car has left, or that a new one has come.

        Example:
            same_car = envs.unwrapped.car_ids() == ids_before_the_step
        """
        return self._by_car(self._started("car_ids").car_ids())

    def render(self) -> Any:
        if not self.render_mode:
            return None
        return tuple(picture for picture in self._pictures() for _ in range(self._envs_per_road))

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "_viewer"):  # Gymnasium also closes an env whose constructor raised.
            self._viewer.close()

    def _resumed(self, observations: Array) -> Array:
        self._forget_local_rewards()
        return observations.reshape(self._shape)

    def _last_local_rewards(self) -> Array:
        kept = self._kept_local_rewards
        return self._batch.local_rewards() if kept is None else kept.copy()

    def _forget_local_rewards(self, roads: Array | None = None) -> None:
        """Set the local rewards to 0 on `roads`, by default all, which have just been restarted."""
        if not self._batch.task.has_local_reward:
            return
        if roads is None or roads.all():
            self._kept_local_rewards = np.zeros(self._batch.no_actions.shape[:2])
        else:
            self._kept_local_rewards = np.where(roads[:, None], 0, self._last_local_rewards())

    def _by_car(self, values: Array) -> Array:
        return self._rows.of(values) if self._row_per_car else values

    def _per_env(self, by_road: Array) -> Array:
        return by_road if self._envs_per_road == 1 else by_road.repeat(self._envs_per_road, axis=-1)

    def _advance(self, actions: Array) -> tuple[Array, Array, Array]:
        if self._rows.hold == 1 and self._rows.reward == "team":
            observations, measures = self._batch.step(actions)
            return observations, measures, self._per_env(measures[REWARD])
        batch, rows = self._batch, self._rows
        if not batch.task.has_local_reward:
            observations, _, measures, _ = rows.step(batch, actions)
            return observations, measures, self._per_env(measures[REWARD])
        # The local rewards of held steps cannot be read afterwards, so they are always summed.
        observations, local, measures, _ = replace(rows, reward="local").step(batch, actions)
        self._kept_local_rewards = local.reshape(batch.size, -1)
        rewards = local.copy() if rows.reward == "local" else self._per_env(measures[REWARD])
        return observations, measures, rewards

    def _step_and_restart(self, actions: Array) -> tuple[Array, Array, Array]:
        if self.autoreset_mode is AutoresetMode.DISABLED:
            raise InputError("Autoreset is disabled: reset the truncated envs before step().")
        ended = self._batch.truncated()
        if ended.all():
            self._forget_local_rewards()
            return *self._batch.reset(), np.zeros(self.num_envs)
        _, measures, rewards = self._advance(actions)
        observations, initial = self._batch.reset(mask=ended)
        self._forget_local_rewards(ended)
        rewards = np.where(self._per_env(ended), 0, rewards)
        return observations, np.where(ended, initial, measures), rewards

    def _info(self, measures: Array, mask: Array | None = None) -> dict[str, Any]:
        present = np.empty((len(measures), self.num_envs), bool)
        if mask is None:
            present.fill(True)
        else:
            present[:], measures = self._per_env(mask), np.where(mask, measures, 0)
        measures, info = self._per_env(measures), {}
        for row, name, mask_key in self._info_keys:
            info[name], info[mask_key] = measures[row], present[row]
        return info

    def _final_info(self, observations: Array, measures: Array, ended: Array) -> dict[str, Any]:
        final_obs, rows = np.full(self.num_envs, None, object), self._per_env(ended)
        for row in np.flatnonzero(rows):
            final_obs[row] = observations[row]
        return {
            "final_obs": final_obs,
            "_final_obs": rows.copy(),
            "final_info": self._info(measures, ended),
            "_final_info": rows.copy(),
        }

    def _check_mask(self, mask: Any) -> Array:
        """Validate a reset mask over sub-envs, and return it as a mask over roads."""
        mask = np.asarray(mask)
        if mask.dtype != bool or mask.shape != (self.num_envs,) or not mask.any():
            raise InputError(
                f"reset_mask: use {self.num_envs} booleans, at least one of them true."
            )
        roads = mask[:: self._envs_per_road]
        if (self._per_env(roads) != mask).any():
            raise InputError("reset_mask: the cars of one road are reset together.")
        if self._rows.hold > 1 and not roads.all():
            raise InputError("reset_mask: with hold, all roads keep in step. Reset them all.")
        return roads
