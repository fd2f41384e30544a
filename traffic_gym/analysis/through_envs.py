"""Playing episodes through a user's wrappers and subclasses, on envs that a policy can read."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from traffic_gym.agents.agent import Agent
from traffic_gym.agents.car_stage import CarStage
from traffic_gym.agents.driver import Driver, expected_shape
from traffic_gym.agents.policy import Policy
from traffic_gym.agents.preprocessing import (
    WAY_ROUND,
    changing_layer,
    check_columns,
    check_model,
    normalizer_for,
)
from traffic_gym.agents.stages import Stage, stage_of
from traffic_gym.agents.watched import WatchedBatch, Watcher, watching
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.core.progress import progress_bar
from traffic_gym.envs.argument import EnvArgument
from traffic_gym.envs.audit import Audit
from traffic_gym.envs.layers import Role, layers_of
from traffic_gym.envs.shell import Shell
from traffic_gym.envs.single import TrafficEnv
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.batch import Batch, Options
from traffic_gym.tasks.registry import env_id


@dataclass(frozen=True)
class Episodes:
    count: int
    seed: int
    options: Options
    watch: Callable[[Batch], Watcher]


class Played(NamedTuple):
    watchers: list[Any]  # In the order of their episodes. The last may hold spare ones.
    paid: Array | None  # Each episode's return as it came out of the env argument.


def bare_env(task: Task[Any]) -> Any:
    return gymnasium.make(env_id(task.name), **task.config.model_dump())


def play_through(argument: EnvArgument, agent: Agent, episodes: Episodes) -> Played:
    task, env, shells = argument.task, argument.env, argument.shells
    if not argument.layers and argument.hold == 1:
        fits = len(shells) == 1 and isinstance(shells[0], TrafficEnv)
        env = shells[0] if fits and shells[0]._batch.task.agents == task.agents else bare_env(task)
        shells = (env,)
    with ExitStack() as stack:
        batches = stack.enter_context(watching(shells, task))
        till = (
            _Till(env)
            if agent.wrap and argument.layers and isinstance(env, gymnasium.Env)
            else None
        )
        if agent.wrap:
            stage = stack.enter_context(closing(_wrapped(till or env, agent, task)))
        else:
            stage = stage_of(env)
        game = _Game(stage, batches, shells, agent, task)
        update = stack.enter_context(progress_bar("Episodes, one env at a time"))
        watchers, paid = [], []
        for done in range(0, episodes.count, game.roads):
            update(done, episodes.count)
            earned = game.play(episodes, episodes.seed + done)
            paid.append([till.emptied()] if till else earned)
            watchers += [batch.watcher for batch in batches]
            if argument.layers:
                _check_time_limits(env, task)
    if argument.layers and (till or stage.units == game.roads):
        return Played(watchers, np.concatenate(paid)[: episodes.count])
    if any(layer.role is Role.PAYS for layer in argument.layers):
        warnings.warn("Scores are the bare road's: the wrappers' reward is not used.", stacklevel=1)
    return Played(watchers, None)


class _Till(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Adds up what the env argument pays, below an agent's own wrappers."""

    total = 0.0

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.total += float(result[1])
        return result

    def emptied(self) -> float:
        total, self.total = self.total, 0.0
        return total


def _check_time_limits(env: Any, task: Task[Any]) -> None:
    """A limit was taken for the horizon. That is wrong if a wrapper inside it repeats steps."""
    for limit in (layer.env for layer in layers_of(env) if layer.role is Role.LIMITS_TIME):
        if 0 < limit._elapsed_steps < limit._max_episode_steps == task.config.horizon:
            raise InputError(
                "env: each step under its TimeLimit takes several on the road, so the limit is not "
                "the horizon. Pass horizon, in the road's steps."
            )


def _wrapped(env: Any, agent: Agent, task: Task[Any]) -> Stage:
    assert agent.wrap
    if not isinstance(env, gymnasium.Env):
        raise InputError("env: an Agent with wrap needs a task's name, or one Gymnasium env.")
    expects = expected_shape(agent.policy)
    if task.agents > 1 and env.observation_space == env.unwrapped.observation_space:
        if agent.rows:
            return CarStage(env, agent.wrap)
        with suppress(Exception):  # Wrappers that were made for the whole road may refuse a car.
            if expects and (cars := CarStage(env, agent.wrap)).observation_space.shape == expects:
                return cars
    wrapped = agent.wrap(env)
    stage = stage_of(wrapped)
    if stage.units != 1 or not any(layer.env is env for layer in layers_of(wrapped)):
        raise InputError("wrap: it must wrap the one env that it is given, in this process.")
    return stage


class _Game:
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
