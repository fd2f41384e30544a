"""The one loop that plays episodes: in large batches if the policy can, else env by env."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from traffic_gym import baselines, guards
from traffic_gym.baselines.privileged import played_by_name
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
from traffic_gym.policies.played_envs import Played, PlayedBatch
from traffic_gym.policies.wrappers import check_time_limits, opened

_MOST_AT_ONCE = 1024
_BYTES_AT_ONCE = 256 * 2**20


@dataclass(frozen=True)
class Episodes:
    count: int
    seed: int
    options: Options
    watch: Callable[[Batch], guards.Watcher]


class Outcome(NamedTuple):
    watchers: list[Any]  # In the order of their episodes. The last may hold spare ones.
    paid: Array | None  # Each episode's return as it came out of the env argument.


def play(played: Played, caller: PolicyCaller | None, seed: int) -> Iterator[None]:
    """One episode on each road. Pauses after the reset and after each step."""
    seen, ended = played.reset(seed), False
    if caller:
        caller.start(seen, seed)
    yield
    while not ended:
        with played.lent():
            actions = caller(seen) if caller else None
        seen, ended = played.step(actions)
        yield


def play_batch(
    batch: Batch, policy: Any, seed: int, options: Options = None, outdated: Sequence[Shell] = ()
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield (actions, observations, measures) for the reset and for each step to the horizon."""
    played, watch = PlayedBatch(batch, options), guards.ReadWatch(outdated=outdated)
    caller = PolicyCaller(as_agent(policy), played, watch) if batch.task.agents else None
    return (played.latest for _ in play(played, caller, seed))


def run_episodes(argument: EnvArgument, policy: Any, episodes: Episodes) -> Outcome:
    """Play `episodes`, each under a watcher of the bare road."""
    task = argument.task
    warn_of_faults(task)
    only_films = all(layer.role is Role.FILMS for layer in argument.layers)
    if not task.agents:
        if not only_films:
            raise InputError("controlled: episodes through wrappers need a controlled car.")
        return _in_batches(argument, None, episodes)
    if policy is None:
        names = ", ".join([*played_by_name(task), *baselines.names(task)])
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
    if only_films and argument.layers and argument.shells[0]._batch.task.agents != task.agents:
        argument = EnvArgument(argument.bare_task())
    run = _through_env if agent.wrap or argument.layers or argument.hold > 1 else _in_batches

    def run_on(shell: Shell) -> Outcome | None:
        fits = isinstance(shell, TrafficEnv) and shell._batch.task.name == task.name
        if argument.layers or not fits:
            return None
        return _through_env(replace(argument, env=shell, shells=(shell,)), agent, episodes)

    with repeatable(agent, episodes.seed):
        return guards.on_the_road_read(lambda: run(argument, agent, episodes), run_on)


def _in_batches(argument: EnvArgument, agent: Agent | None, episodes: Episodes) -> Outcome:
    task, watchers = argument.task, []
    outdated = [shell for shell in argument.shells if shell._batch.task.config != task.config]
    at_once = min(max(_BYTES_AT_ONCE // batch_bytes(task, 1), 1), _MOST_AT_ONCE, task.most_envs)
    for done in range(0, episodes.count, at_once):
        batch = Batch(task, min(at_once, episodes.count - done))
        watcher, seed = episodes.watch(batch), episodes.seed + done
        for actions, _, measures in play_batch(batch, agent, seed, episodes.options, outdated):
            watcher.see(batch, actions, measures)
        watchers.append(watcher)
    return Outcome(watchers, None)


def _through_env(argument: EnvArgument, agent: Agent, episodes: Episodes) -> Outcome:
    watchers, paid = [], []
    with ExitStack() as stack:
        played, counter = stack.enter_context(
            opened(argument, agent, episodes.options, episodes.watch)
        )
        caller = PolicyCaller(agent, played, guards.ReadWatch(played.shells))
        update = stack.enter_context(progress_bar("Episodes, one env at a time"))
        for done in range(0, episodes.count, played.roads):
            update(done, episodes.count)
            for _ in play(played, caller, episodes.seed + done):
                pass
            paid.append([counter.take()] if counter else played.paid)
            watchers += [batch.watcher for batch in played.batches]
            check_time_limits(argument)
    if argument.layers and (counter or played.adapter.units == played.roads):
        return Outcome(watchers, np.concatenate(paid)[: episodes.count])
    if any(layer.role is Role.PAYS for layer in argument.layers):
        warnings.warn("Scores are the bare road's: the wrappers' reward is not used.", stacklevel=1)
    return Outcome(watchers, None)
