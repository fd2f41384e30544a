"""The PettingZoo parallel env: an agent a controlled car."""

import warnings
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.rows import Reward
from traffic_gym.engine.runtime.actions import check_actions
from traffic_gym.engine.task.cars import ABSENT
from traffic_gym.engine.task.registry import name_and_version
from traffic_gym.engine.task.task import Task
from traffic_gym.envs import spaces
from traffic_gym.envs.shell import OneRoadShell, render_metadata

PerAgent = dict[str, Any]
_STATE_COLUMNS = 5


class TrafficParallelEnv(OneRoadShell, ParallelEnv):
    """Agents `car_0`, `car_1`, ... all live until the horizon."""

    def __init__(self, task: Task[Any], reward: Reward, render_mode: str | None) -> None:
        self._open(task, 1, render_mode, reward=reward)
        self._np_random: np.random.Generator | None = None
        name = "{}_v{}".format(*name_and_version(task.name))
        self.metadata = {**render_metadata(), "name": name, "is_parallelizable": True}
        self.possible_agents = [f"car_{agent}" for agent in range(task.agents)]
        self.agents: list[str] = []
        self.observation_spaces = {
            a: spaces.observation_space(task, 1) for a in self.possible_agents
        }
        self.action_spaces = {a: spaces.action_space(task, 1) for a in self.possible_agents}
        self._places = self._batch.cars().id.shape[1]
        self.state_space = Box(-1, 1, (_STATE_COLUMNS * self._places,), np.float32)

    @property
    def np_random(self) -> np.random.Generator:
        """For wrappers that draw, such as SuperSuit's. The road has noise of its own."""
        if self._np_random is None:
            self._np_random = np.random.default_rng()
        return self._np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._np_random = generator

    def observation_space(self, agent: str) -> Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[PerAgent, PerAgent]:
        allowed = ("fields", *self._batch.task.start_options)
        known = {name: value for name, value in (options or {}).items() if name in allowed}
        # PettingZoo's API demands that unknown options pass.
        if ignored := sorted(set(options or {}) - set(known)):
            warnings.warn(f"Ignoring unknown reset options: {ignored}", stacklevel=2)
        observations, measures = self._restart(seed, known)
        if seed is not None:
            self._np_random = np.random.default_rng(seed)
        self.agents = list(self.possible_agents)
        return self._shares(observations[0], measures)

    def step(self, actions: PerAgent) -> tuple[PerAgent, PerAgent, PerAgent, PerAgent, PerAgent]:
        batch = self._started("step")
        if not self.agents:
            if actions:
                raise ResetNeeded("Call reset() before step(), and again after the horizon.")
            return {}, {}, {}, {}, {}  # Wrappers step once more, for the agents that are left.
        if odd := sorted(set(actions) ^ set(self.agents), key=str):
            raise InputError(f"action: give one for each agent and no others; check {odd}.")
        kind, agents = batch.action_kind, self.agents
        joint = np.hstack([check_actions(actions[agent], (), 1, kind) for agent in agents])
        observations, rewards, measures, _ = self._rows.step(batch, joint)
        seen, infos = self._shares(observations, measures)
        truncated = self._batch.any_truncated
        if truncated:
            self.agents = []
        earned = dict(zip(agents, rewards.tolist(), strict=True))
        return seen, earned, dict.fromkeys(agents, False), dict.fromkeys(agents, truncated), infos

    def state(self) -> Array:
        """Every car's presence, position, speed, lane and control, scaled to [-1, 1]."""
        cars, scenery = self._started("state").cars(), self._batch.task.scenery
        present, position = cars.id[0] != ABSENT, cars.position[0]
        if scenery.length is None:  # An endless lane: where each car is within the platoon.
            cells = position[present] if present.any() else position
            place = (position - cells.min()) / (np.ptp(cells) or 1)
        else:
            place = position / scenery.length
        columns = [
            present,
            place,
            cars.speed[0] / scenery.top_speed,
            cars.lane[0] / max(scenery.lanes - 1, 1),
            cars.controlled[0],
        ]
        if len(present) > self._places:
            raise InputError(
                f"state() has room for the {self._places} cars that this env was made with, not "
                f"{len(present)}. Make it with the most cars that a reset will ask for."
            )
        rows = np.zeros((self._places, _STATE_COLUMNS), np.float32)
        rows[: len(present)] = (2 * np.stack(columns, axis=1) - 1) * present[:, None]
        return rows.clip(-1, 1).ravel()

    def _resumed(self, observations: Array) -> PerAgent:
        self.agents = [] if self._batch.any_truncated else list(self.possible_agents)
        return dict(zip(self.possible_agents, observations[0], strict=True))

    def _shares(self, observations: Array, measures: Array) -> tuple[PerAgent, PerAgent]:
        if self.render_mode == "human":
            self.render()
        info = self._infos(measures)[0]
        seen = dict(zip(self.agents, observations, strict=True))
        return seen, {agent: dict(info) for agent in self.agents}
