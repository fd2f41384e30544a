"""Playing episodes through a user's wrappers and subclasses, on envs that a policy can read."""

import warnings
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from traffic_gym.agents.agent import Agent
from traffic_gym.agents.car_stage import CarStage
from traffic_gym.agents.driver import expected_shape
from traffic_gym.agents.game import Episodes, Game
from traffic_gym.agents.stages import Stage, stage_of
from traffic_gym.agents.watched import watching
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.core.progress import progress_bar
from traffic_gym.envs.argument import EnvArgument
from traffic_gym.envs.layers import Role, layers_of
from traffic_gym.envs.single import TrafficEnv
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.registry import env_id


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
        game = Game(stage, batches, shells, agent, task)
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

    def close(self) -> None:
        """The env is its user's to close."""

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
