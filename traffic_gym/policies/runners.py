"""Runners, which reset and step what a policy drives: a bare batch, or an env with wrappers.

Each road of a runner runs one episode, and road i gets the seed `seed + i`. `step` returns the
observations and whether the episodes have ended. The policy is called inside `policy_turn`, where
any steps that it takes to look ahead are not scored. A shell is an unwrapped env.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from typing import Any

import gymnasium
import numpy as np

from traffic_gym import guards
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.batch import Batch, Options
from traffic_gym.engine.task.task import Task
from traffic_gym.envs.argument import EnvArgument
from traffic_gym.envs.shell import Shell
from traffic_gym.envs.single import TrafficEnv, bare_env
from traffic_gym.guards import Role, layers_of
from traffic_gym.policies.adapters import Adapter, adapter_of
from traffic_gym.policies.agent import Agent, accepts_shape, expected_shape
from traffic_gym.policies.car_adapter import CarAdapter


class BatchRunner:
    """Runs a batch. `latest` holds the last actions, observations, and rewards and metrics."""

    def __init__(self, batch: Batch, options: Options = None) -> None:
        self.batch, self._options = batch, options
        self.batches, self.task, self.hold = (batch,), batch.task, 1

    def reset(self, seed: int) -> Array:
        self.latest = self.batch.no_actions, *self.batch.reset(seed, self._options)
        return self.latest[1]

    def step(self, actions: Any) -> tuple[Array, bool]:
        batch = self.batch
        checked = batch.check(actions) if batch.task.agents else batch.no_actions
        self.latest = checked, *batch.step(checked)
        return self.latest[1], batch.any_truncated

    def policy_turn(self) -> nullcontext[None]:
        return nullcontext()  # No policy can reach this batch.

    def by_row(self, by_car: list[Array]) -> Array:
        return by_car[0].reshape(-1, *by_car[0].shape[2:])


class EnvRunner:
    """Runs a wrapped env and watches its batches. `returns` sums each sub-env's or car's reward."""

    def __init__(
        self,
        adapter: Adapter,
        shells: tuple[Shell, ...],
        batches: Sequence[guards.WatchedBatch],
        start: tuple[Options, Callable[[Batch], guards.Watcher], bool],
    ) -> None:
        """`start` holds the arguments of `WatchedBatch.forced_start` that follow the seed."""
        self.adapter, self.shells, self.batches, self._start = adapter, shells, batches, start
        self.task, self.roads = batches[0].task, sum(batch.size for batch in batches)
        self.hold = shells[0]._held_steps

    def reset(self, seed: int) -> Any:
        self.returns, first = np.zeros(self.adapter.units), seed
        with ExitStack() as stack:
            for batch in self.batches:
                stack.enter_context(batch.forced_start(first, *self._start))
                first += batch.size
            return self.adapter.reset(seed)

    def step(self, actions: Any) -> tuple[Any, bool]:
        obs, rewards, ended = self.adapter.step(self.adapter.reshape_actions(actions))
        self.returns += rewards
        ended = ended or all(batch.over for batch in self.batches)
        horizon, steps = self.task.config.horizon, min(batch.steps for batch in self.batches)
        if ended and steps < horizon:
            raise InputError(
                f"A wrapper ended an episode after {steps} of its {horizon} steps, and scores need "
                f"whole episodes. If all end there, pass horizon={steps}."
            )
        return obs, ended

    def by_row(self, by_car: list[Array]) -> Array:
        """Flatten each batch's (env, agent, ...) values into the order of the env's rows."""
        return np.concatenate([s._rows.of(v) for s, v in zip(self.shells, by_car, strict=True)])

    @contextmanager
    def policy_turn(self) -> Iterator[None]:
        with ExitStack() as stack:
            for batch in self.batches:
                stack.enter_context(batch.lookahead())
            yield


Runner = BatchRunner | EnvRunner


class _ReturnCounter(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Sums the rewards of the user's env, before the agent's own wrappers change them."""

    total = 0.0

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self.total += float(result[1])
        return result

    def close(self) -> None:
        """Leave the env open, since it belongs to the user."""

    def take(self) -> float:
        total, self.total = self.total, 0.0
        return total


@contextmanager
def open_runner(
    argument: EnvArgument, agent: Agent, options: Options, watch: Callable[[Batch], guards.Watcher]
) -> Iterator[tuple[EnvRunner, _ReturnCounter | None]]:
    """Wrap the env in the agent's wrappers. Yield its runner, and a return counter if needed."""
    task, env, shells = argument.task, argument.env, argument.shells
    if not argument.layers and argument.hold == 1:
        fits = len(shells) == 1 and isinstance(shells[0], TrafficEnv) and shells[0]._held_steps == 1
        env = shells[0] if fits and shells[0]._batch.task.agents == task.agents else bare_env(task)
        shells = (env,)
    needs_counter = agent.wrap and argument.layers and isinstance(env, gymnasium.Env)
    counter = _ReturnCounter(env) if needs_counter else None
    with ExitStack() as stack:
        batches = stack.enter_context(guards.watching(shells, task))
        if agent.wrap:
            stack.enter_context(shells[0]._rendering())
            adapter = stack.enter_context(closing(_apply_wrappers(counter or env, agent, task)))
        else:
            adapter = adapter_of(env)
        yield EnvRunner(adapter, shells, batches, (options, watch, not agent.wrap)), counter


def check_time_limits(argument: EnvArgument) -> None:
    """Raise if the horizon came from a TimeLimit that counts several road steps as one."""
    layers = layers_of(argument.env) if argument.layers else ()
    for limit in (layer.env for layer in layers if layer.role is Role.LIMITS_TIME):
        if 0 < limit._elapsed_steps < limit._max_episode_steps == argument.task.config.horizon:
            raise InputError(
                "env: each step under its TimeLimit takes several on the road, so the limit is not "
                "the horizon. Pass horizon, in the road's steps."
            )


def _apply_wrappers(env: Any, agent: Agent, task: Task[Any]) -> Adapter:
    """Apply an agent's wrappers: to each car if the policy drives one car, else to the env."""
    assert agent.wrap
    if not isinstance(env, gymnasium.Env):
        raise InputError("env: an Agent with wrap needs a task's name, or one Gymnasium env.")
    expects = expected_shape(agent.policy)
    if task.agents > 1 and env.observation_space == env.unwrapped.observation_space:
        if agent.rows:
            return CarAdapter(env, agent.wrap)
        with suppress(Exception):  # Wrappers that were made for the whole road may refuse a car.
            cars = CarAdapter(env, agent.wrap) if expects else None
            # An image has the same shape for one car as for all, so the action space decides.
            for_all = getattr(agent.policy, "action_space", None) == env.action_space
            if cars and accepts_shape(agent.policy, cars.observation_space.shape) and not for_all:
                return cars
    wrapped = agent.wrap(env)
    adapter = adapter_of(wrapped)
    if adapter.units != 1 or not any(layer.env is env for layer in layers_of(wrapped)):
        raise InputError("wrap: it must wrap the one env that it is given, in this process.")
    return adapter
