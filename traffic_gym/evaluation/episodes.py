"""The rollout loop behind every score and trace: in large batches, or env by env if wrapped.

The bare road is the simulation inside any wrappers, and a shell is the unwrapped env that holds it.
A watcher sees every step of the bare road, and builds a result.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from traffic_gym import baselines, guards
from traffic_gym.baselines.privileged import privileged_baselines
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.core.progress import progress_bar
from traffic_gym.engine.batch.batch import Batch, Options
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.probe import warn_of_faults
from traffic_gym.engine.runtime.memory import batch_bytes
from traffic_gym.envs.argument import EnvArgument
from traffic_gym.envs.shell import Shell
from traffic_gym.envs.single import TrafficEnv
from traffic_gym.guards import Role
from traffic_gym.policies.agent import Agent, as_agent
from traffic_gym.policies.caller import PolicyCaller, repeatable
from traffic_gym.policies.runners import BatchRunner, Runner, check_time_limits, open_runner

_MAX_BATCH_ENVS = 1024
_MAX_BATCH_BYTES = 256 * 2**20


@dataclass(frozen=True)
class Episodes:
    count: int
    seed: int
    options: Options
    watch: Callable[[Batch], guards.Watcher]  # Makes the watcher of a batch.


class Outcome(NamedTuple):
    watchers: list[Any]  # In episode order. The last may cover more episodes than were asked for.
    returns: Array | None  # Each episode's return, as the user's wrapped env reported it.


def _rollout(runner: Runner, caller: PolicyCaller | None, seed: int) -> Iterator[None]:
    """Run one episode on each road, yielding after the reset and after each step."""
    observations, ended = runner.reset(seed), False
    if caller:
        caller.start(observations, seed)
    yield
    while not ended:
        with runner.policy_turn():
            actions = caller(observations) if caller else None
        observations, ended = runner.step(actions)
        yield


def roll_out_batch(
    batch: Batch, policy: Any, seed: int, options: Options = None, outdated: Sequence[Shell] = ()
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield (actions, observations, rewards and metrics) for the reset and for each step."""
    runner, watch = BatchRunner(batch, options), guards.ReadWatch(outdated=outdated)
    caller = PolicyCaller(as_agent(policy), runner, watch) if batch.task.agents else None
    return (runner.latest for _ in _rollout(runner, caller, seed))


def run_episodes(argument: EnvArgument, policy: Any, episodes: Episodes) -> Outcome:
    """Run a policy's episodes in the fastest way that it and the env's wrappers allow."""
    task = argument.task
    warn_of_faults(task)
    only_renders = all(layer.role is Role.RENDERS for layer in argument.layers)
    if not task.agents:
        if not only_renders:
            raise InputError("controlled: episodes through wrappers need a controlled car.")
        return _run_in_batches(argument, None, episodes)
    if policy is None:
        names = ", ".join([*privileged_baselines(task), *baselines.names(task)])
        raise InputError(f"policy: {task.name} needs one. Give your own, or a baseline: {names}.")
    agent = as_agent(policy)
    if isinstance(agent.policy, Policy) and agent.policy.why_by_name:
        if agent.wrap or argument.layers:
            raise InputError(
                "policy: this baseline is no function of the observation, so it cannot act through "
                "wrappers. Score it on the task itself: the episodes are the same."
            )
        argument = replace(argument, hold=1)
    if isinstance(agent.policy, Policy) and (acting := agent.policy.acting_task(task)) is not task:
        if agent.wrap or argument.layers or argument.hold > 1:
            raise InputError(
                f"policy: it does not give {task.name}'s own actions, so it cannot act through "
                "wrappers or action repeat (hold). Score it on the task itself."
            )
        argument = replace(argument, task=acting)
    if only_renders and argument.layers and argument.shells[0]._batch.task.agents != task.agents:
        argument = EnvArgument(argument.bare_task())
    needs_env = agent.wrap or argument.layers or argument.hold > 1
    run = _run_through_env if needs_env else _run_in_batches

    def run_on(shell: Shell) -> Outcome | None:
        """If the policy reads an env's state directly, rerun the episodes on that env."""
        fits = isinstance(shell, TrafficEnv) and shell._batch.task.name == task.name
        if argument.layers or not fits or shell._held_steps != argument.hold:
            return None
        return _run_through_env(replace(argument, env=shell, shells=(shell,)), agent, episodes)

    with repeatable(agent, episodes.seed):
        return guards.retry_on_env_read(lambda: run(argument, agent, episodes), run_on)


def _run_in_batches(argument: EnvArgument, agent: Agent | None, episodes: Episodes) -> Outcome:
    task, watchers = argument.task, []
    outdated = [shell for shell in argument.shells if shell._batch.task.config != task.config]
    envs_in_memory = max(_MAX_BATCH_BYTES // batch_bytes(task, 1), 1)
    batch_size = min(envs_in_memory, _MAX_BATCH_ENVS, task.most_envs)
    for done in range(0, episodes.count, batch_size):
        batch = Batch(task, min(batch_size, episodes.count - done))
        watcher, seed = episodes.watch(batch), episodes.seed + done
        for actions, _, measures in roll_out_batch(batch, agent, seed, episodes.options, outdated):
            watcher.on_step(batch, actions, measures)
        watchers.append(watcher)
    return Outcome(watchers, None)


def _run_through_env(argument: EnvArgument, agent: Agent, episodes: Episodes) -> Outcome:
    watchers, returns = [], []
    with ExitStack() as stack:
        opening = open_runner(argument, agent, episodes.options, episodes.watch)
        runner, counter = stack.enter_context(opening)
        caller = PolicyCaller(agent, runner, guards.ReadWatch(runner.shells))
        update = stack.enter_context(progress_bar("Episodes, one env at a time"))
        for done in range(0, episodes.count, runner.roads):
            update(done, episodes.count)
            for _ in _rollout(runner, caller, episodes.seed + done):
                pass
            returns.append([counter.take()] if counter else runner.returns)
            watchers += [batch.watcher for batch in runner.batches]
            check_time_limits(argument)
    if argument.layers and (counter or runner.adapter.units == runner.roads):
        return Outcome(watchers, np.concatenate(returns)[: episodes.count])
    if any(layer.role is Role.REWARDS for layer in argument.layers):
        warnings.warn("Scores are the bare road's: the wrappers' reward is not used.", stacklevel=1)
    return Outcome(watchers, None)
