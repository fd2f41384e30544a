"""The PettingZoo parallel env."""

import warnings
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.global_state import STATE_COLUMNS
from traffic_gym.engine.batch.rows import Reward
from traffic_gym.engine.runtime.actions import check_actions
from traffic_gym.engine.task.registry import name_and_version
from traffic_gym.engine.task.task import Task
from traffic_gym.envs import spaces
from traffic_gym.envs.shell import OneRoadShell, render_metadata

PerAgent = dict[str, Any]


class TrafficParallelEnv(OneRoadShell, ParallelEnv):
    """One road. Each controlled car is an agent (`car_0`, `car_1`, ...) for the whole episode.

    With discrete actions, `infos[agent]["action_mask"]` is the agent's action mask.
    """

    def __init__(
        self, task: Task[Any], reward: Reward, render_mode: str | None, hold: int = 1
    ) -> None:
        self._open(task, 1, render_mode, reward=reward, hold=hold)
        self._np_random: np.random.Generator | None = None
        name = "{}_v{}".format(*name_and_version(task.name))
        self.metadata = {**render_metadata(), "name": name, "is_parallelizable": True}
        self.possible_agents = agents = [f"car_{agent}" for agent in range(task.agents)]
        self.agents: list[str] = []
        self.observation_spaces = {agent: spaces.observation_space(task, 1) for agent in agents}
        self.action_spaces = {agent: spaces.action_space(task, 1) for agent in agents}
        self.state_space = Box(-1, 1, (STATE_COLUMNS * self._max_cars,), np.float32)

    @property
    def np_random(self) -> np.random.Generator:
        """A generator for wrappers such as SuperSuit's. The road's noise does not use it."""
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
        # PettingZoo's API requires that unknown options are accepted.
        if ignored := sorted(set(options or {}) - set(known)):
            warnings.warn(f"Ignoring unknown reset options: {ignored}", stacklevel=2)
        observations, measures = self._restart(seed, known)
        if seed is not None:
            self._np_random = np.random.default_rng(seed)
        self.agents = list(self.possible_agents)
        return self._per_agent(observations[0], measures)

    def step(self, actions: PerAgent) -> tuple[PerAgent, PerAgent, PerAgent, PerAgent, PerAgent]:
        batch = self._started("step")
        if not self.agents:
            if actions:
                raise ResetNeeded("Call reset() before step(), and again after the horizon.")
            return {}, {}, {}, {}, {}  # Wrappers step once more after the last agent is done.
        if mismatched := sorted(set(actions) ^ set(self.agents), key=str):
            raise InputError(f"action: give one for each agent and no others; check {mismatched}.")
        kind, agents = batch.action_kind, self.agents
        joint = np.hstack([check_actions(actions[agent], (), 1, kind) for agent in agents])
        observations, rewards, measures, _ = self._rows.step(batch, joint)
        agent_observations, infos = self._per_agent(observations, measures)
        truncated = self._batch.any_truncated
        if truncated:
            self.agents = []
        terminations, truncations = dict.fromkeys(agents, False), dict.fromkeys(agents, truncated)
        agent_rewards = dict(zip(agents, rewards.tolist(), strict=True))
        return agent_observations, agent_rewards, terminations, truncations, infos

    def state(self) -> Array:
        """Return each car's presence, position, speed, lane and controlled flag, in [-1, 1]."""
        return self._started("state").state(self._max_cars)[0]

    def _resumed(self, observations: Array) -> PerAgent:
        self.agents = [] if self._batch.any_truncated else list(self.possible_agents)
        return dict(zip(self.possible_agents, observations[0], strict=True))

    def _per_agent(self, observations: Array, measures: Array) -> tuple[PerAgent, PerAgent]:
        if self.render_mode == "human":
            self.render()
        info = self._infos(measures)[0]
        by_agent = dict(zip(self.agents, observations, strict=True))
        infos = {agent: dict(info) for agent in self.agents}
        if self._batch.task.action_count:
            masks = self._batch.action_masks(self._rows.hold)[0].view(np.int8)  # As `sample` needs.
            for agent, mask in zip(self.agents, masks, strict=True):
                infos[agent]["action_mask"] = mask
        return by_agent, infos
