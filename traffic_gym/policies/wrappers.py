"""Putting an agent's own wrappers round the env that it is scored on."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import gymnasium

from traffic_gym import guards
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.batch import Batch, Options
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvArgument
from traffic_gym.envs.single import TrafficEnv, bare_env
from traffic_gym.guards import Role, layers_of
from traffic_gym.policies.adapters import Adapter, adapter_of
from traffic_gym.policies.agent import Agent
from traffic_gym.policies.caller import expected_shape, takes
from traffic_gym.policies.car_adapter import CarAdapter
from traffic_gym.policies.played_envs import PlayedEnv


class ReturnCounter(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Adds up what the env argument pays, below an agent's own wrappers."""

    total = 0.0

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.total += float(result[1])
        return result

    def close(self) -> None:
        """The env is its user's to close."""

    def take(self) -> float:
        total, self.total = self.total, 0.0
        return total


@contextmanager
def opened(
    argument: EnvArgument, agent: Agent, options: Options, watch: Callable[[Batch], guards.Watcher]
) -> Iterator[tuple[PlayedEnv, ReturnCounter | None]]:
    """The argument's env on watched roads, under the agent's wrappers."""
    task, env, shells = argument.task, argument.env, argument.shells
    if not argument.layers and argument.hold == 1:
        fits = len(shells) == 1 and isinstance(shells[0], TrafficEnv)
        env = shells[0] if fits and shells[0]._batch.task.agents == task.agents else bare_env(task)
        shells = (env,)
    counts = agent.wrap and argument.layers and isinstance(env, gymnasium.Env)
    counter = ReturnCounter(env) if counts else None
    with ExitStack() as stack:
        batches = stack.enter_context(guards.watching(shells, task))
        if agent.wrap:
            stack.enter_context(shells[0]._rendering())
            adapter = stack.enter_context(closing(_wrapped(counter or env, agent, task)))
        else:
            adapter = adapter_of(env)
        yield PlayedEnv(adapter, shells, batches, (options, watch, not agent.wrap)), counter


def check_time_limits(argument: EnvArgument) -> None:
    """A limit was taken for the horizon. That is wrong if a wrapper inside it repeats steps."""
    layers = layers_of(argument.env) if argument.layers else ()
    for limit in (layer.env for layer in layers if layer.role is Role.LIMITS_TIME):
        if 0 < limit._elapsed_steps < limit._max_episode_steps == argument.task.config.horizon:
            raise InputError(
                "env: each step under its TimeLimit takes several on the road, so the limit is not "
                "the horizon. Pass horizon, in the road's steps."
            )


def _wrapped(env: Any, agent: Agent, task: Task[Any]) -> Adapter:
    assert agent.wrap
    if not isinstance(env, gymnasium.Env):
        raise InputError("env: an Agent with wrap needs a task's name, or one Gymnasium env.")
    expects = expected_shape(agent.policy)
    if task.agents > 1 and env.observation_space == env.unwrapped.observation_space:
        if agent.rows:
            return CarAdapter(env, agent.wrap)
        with suppress(Exception):  # Wrappers that were made for the whole road may refuse a car.
            cars = CarAdapter(env, agent.wrap) if expects else None
            # A picture is the same for one car as for all, so the actions decide.
            for_all = getattr(agent.policy, "action_space", None) == env.action_space
            if cars and takes(agent.policy, cars.observation_space.shape) and not for_all:
                return cars
    wrapped = agent.wrap(env)
    adapter = adapter_of(wrapped)
    if adapter.units != 1 or not any(layer.env is env for layer in layers_of(wrapped)):
        raise InputError("wrap: it must wrap the one env that it is given, in this process.")
    return adapter
