"""One policy on one stage, episode by episode."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np

from traffic_gym.agents.agent import Agent
from traffic_gym.agents.driver import Driver, expected_shape
from traffic_gym.agents.policy import Policy
from traffic_gym.agents.preprocessing import (
    WAY_ROUND,
    changing_layer,
    check_columns,
    check_model,
    normalizer_for,
)
from traffic_gym.agents.stages import Stage
from traffic_gym.agents.watched import WatchedBatch, Watcher
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.envs.audit import Audit
from traffic_gym.envs.layers import layers_of
from traffic_gym.envs.shell import Shell
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.batch import Batch, Options


@dataclass(frozen=True)
class Episodes:
    count: int
    seed: int
    options: Options
    watch: Callable[[Batch], Watcher]


class Game:
    """A policy on a stage, under which the watched batches lie."""

    def __init__(
        self,
        stage: Stage,
        batches: list[WatchedBatch],
        shells: tuple[Shell, ...],
        agent: Agent,
        task: Task[Any],
    ) -> None:
        self._stage, self._batches, self._agent, self._task = stage, batches, agent, task
        self.roads, self._audit = sum(batch.size for batch in batches), Audit(shells)
        self._policy: Any = agent.policy
        shape, expects = stage.observation_space.shape or (), expected_shape(agent.policy)
        if isinstance(self._policy, Policy):
            self._policy = self._baseline(task).following(shells)
        elif not agent.wrap and changing_layer(stage.env) is None:  # It sees the bare road.
            check_model(self._policy, task)
        else:
            check_columns(self._policy, task)
        whole = task.agents > 1 and stage.units == self.roads
        # With as many frames as cars, the first axis of a stack only looks like the cars'.
        unsure = isinstance(stage.env, gymnasium.Env) and shape[1:2] == (task.agents,)
        by_car = shape[:1] == (task.agents,) and not (
            unsure and shape[1:] != task.observation_shape
        )
        self._split = whole and by_car and (agent.rows or expects == shape[1:])
        if (whole and agent.rows and not self._split) or (
            hasattr(self._policy, "get_env") and expects != shape and not self._split
        ):
            wanted = f"observations of shape {expects}" if expects else "a row a car"
            raise InputError(f"policy: it takes {wanted}, but the env's have {shape}. {WAY_ROUND}")
        _warn_of_moving_statistics(stage.env)

    def _baseline(self, task: Task[Any]) -> Policy:
        space: Any = self._stage.observation_space
        raw = isinstance(space, gymnasium.spaces.Box) and np.abs([space.low, space.high]).max() == 1
        shapes = task.observation_shape, (task.agents, *task.observation_shape)
        scaled = any(getattr(env, "norm_obs", False) for env, _ in layers_of(self._stage.env))
        if not raw or scaled or space.shape not in shapes:
            raise InputError(
                "policy: baselines and weights read the road's own observation, but these "
                "wrappers change it. Score them on the task itself: the episodes are the same."
            )
        return self._policy.fitted_to(task, given_base=False)

    def play(self, episodes: Episodes, seed: int) -> Array:
        """One episode on each road. Returns what the stage paid each unit."""
        stage, batches = self._stage, self._batches
        with ExitStack() as stack:
            firsts = np.cumsum([0, *(batch.size for batch in batches)]).tolist()
            for batch, first in zip(batches, firsts, strict=False):
                how = episodes.options, episodes.watch, self._agent.wrap is None
                stack.enter_context(batch.starting(seed + first, *how))
            seen = stage.reset(seed)
        self._normalizer = normalizer_for(self._policy, seen, self._task)
        driver = Driver(self._agent, self._policy, seed, self._audit, stage.choices)
        paid, ended = np.zeros(stage.units), False
        while not ended and not all(batch.over for batch in batches):
            seen, rewards, ended = stage.step(stage.shaped(self._act(driver, seen)))
            paid += rewards
        horizon, steps = batches[0].task.config.horizon, min(batch.steps for batch in batches)
        if steps < horizon:
            raise InputError(
                f"A wrapper ended an episode after {steps} of its {horizon} steps, and scores need "
                f"whole episodes. If all end there, pass horizon={steps}."
            )
        return paid

    def _act(self, driver: Driver, seen: Any) -> Any:
        rows = self._stage.units
        if self._split:
            seen = seen.reshape(-1, *seen.shape[2:])
            rows = len(seen)
        if self._normalizer is not None:
            seen = self._normalizer.normalize_obs(seen)
        with ExitStack() as stack:
            for batch in self._batches:
                stack.enter_context(batch.lent())
            return driver.act(seen, rows, self._stage.actions)


def _warn_of_moving_statistics(env: Any) -> None:
    for layer in layers_of(env):
        own = vars(layer.env)
        if "obs_rms" in own and (own.get("training") or own.get("_update_running_mean")):
            switch = "training" if "training" in own else "update_running_mean"
            warnings.warn(
                f"{layer.name} goes on changing its statistics while it is scored. To use those "
                f"of the training, load them and set {switch} = False.",
                stacklevel=1,
            )
