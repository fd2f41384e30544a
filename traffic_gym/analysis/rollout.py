"""Running any kind of policy through episodes: in large batches if it can, else env by env."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from traffic_gym.agents.agent import as_agent
from traffic_gym.agents.driver import Driver, expected_shape, repeatable
from traffic_gym.agents.game import Episodes
from traffic_gym.agents.policy import Policy
from traffic_gym.agents.preprocessing import WAY_ROUND, check_model
from traffic_gym.agents.watched import Watcher
from traffic_gym.analysis.through_envs import Played, play_through
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, whole_number
from traffic_gym.envs.argument import EnvArgument
from traffic_gym.envs.audit import Audit, RoadWanted
from traffic_gym.envs.layers import Role
from traffic_gym.envs.single import TrafficEnv
from traffic_gym.tasks.batch import Batch, Options
from traffic_gym.tasks.memory import batch_bytes

_MOST_AT_ONCE = 1024
_BYTES_AT_ONCE = 256 * 2**20


def run_episodes(argument: EnvArgument, policy: Any, episodes: Episodes) -> Played:
    """Play `episodes`, each under a watcher of the bare road."""
    task = argument.task
    if not task.agents:
        if any(layer.role is not Role.FILMS for layer in argument.layers):
            raise InputError("controlled: episodes through wrappers need a controlled car.")
        return _in_batches(argument, None, episodes)
    agent = as_agent(policy)
    only_films = all(layer.role is Role.FILMS for layer in argument.layers)
    if only_films and argument.layers and argument.shells[0]._batch.task.agents != task.agents:
        argument = EnvArgument(argument.bare_task())
    slow = agent.wrap or argument.layers or argument.hold > 1
    with repeatable(agent, episodes.seed):
        try:
            return (play_through if slow else _in_batches)(argument, agent, episodes)
        except RoadWanted as wanted:
            shell = wanted.shell
        # The policy reads an env of its own, so that one must be the road.
        if (
            argument.layers
            or not isinstance(shell, TrafficEnv)
            or shell._batch.task.name != task.name
        ):
            raise _reads_another_road()
        try:
            return play_through(replace(argument, env=shell, shells=(shell,)), agent, episodes)
        except RoadWanted:
            raise _reads_another_road() from None


def _reads_another_road() -> InputError:
    return InputError(
        "policy: it reads an env that is not the one being played, and would see a road that never "
        "moves. Let it read the Gymnasium env that you pass, or the one that its factory is given."
    )


def _in_batches(argument: EnvArgument, policy: Any, episodes: Episodes) -> Played:
    task, watchers = argument.task, []
    outdated = [shell for shell in argument.shells if shell._batch.task.config != task.config]
    at_once = min(max(_BYTES_AT_ONCE // batch_bytes(task, 1), 1), _MOST_AT_ONCE, task.most_envs)
    for done in range(0, episodes.count, at_once):
        batch = Batch(task, min(at_once, episodes.count - done))
        watcher: Watcher = episodes.watch(batch)
        how = episodes.seed + done, episodes.options, Audit(outdated=outdated)
        for actions, _, figures in play(batch, policy, *how):
            watcher.see(batch, actions, figures)
        watchers.append(watcher)
    return Played(watchers, None)


def play(
    batch: Batch, policy: Any, seed: int, options: Options = None, audit: Audit | None = None
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield (actions, observations, figures) for the reset and for each step to the horizon.

    Env i plays the episode that `env.reset(seed=seed + i)` starts.
    """
    actions, seed = batch.no_actions, whole_number("seed", seed, 0)
    act = _actor(batch, policy, seed, audit or Audit()) if batch.task.agents else None
    observations, figures = batch.reset(seed, options)
    yield actions, observations, figures
    for _ in range(batch.task.config.horizon):
        if act:
            actions = batch.check(act(observations))
        observations, figures = batch.step(actions)
        yield actions, observations, figures


def _actor(batch: Batch, given: Any, seed: int, audit: Audit) -> Callable[[Array], Any]:
    agent, task = as_agent(given), batch.task
    policy: Any = agent.policy
    needs_base = False
    if isinstance(policy, Policy):
        policy = policy.fitted_to(task, given_base=True)
        needs_base = policy.sees_base and bool(task.entry.observer)
    expects, one_car = expected_shape(policy), task.observation_shape
    if hasattr(policy, "get_env") and expects not in (one_car, (task.agents, *one_car)):
        raise InputError(
            f"policy: it takes observations of shape {expects}, but {task.name} has {task.agents} "
            f"of shape {one_car}. {WAY_ROUND}"
        )
    check_model(policy, task)
    # A model that was trained on a row a car must get rows again.
    by_row = agent.rows or task.agents == 1 or expects == one_car
    normalizer = getattr(policy, "get_vec_normalize_env", lambda: None)()
    driver = Driver(agent, policy, seed, audit, task.action_count)
    shape = batch.no_actions.shape

    def act(observations: Array) -> Any:
        seen = batch.base_observations() if needs_base else observations
        if by_row:
            seen = seen.reshape(-1, *seen.shape[2:])
        if normalizer is not None:
            seen = normalizer.normalize_obs(seen)
        actions = driver.act(seen, len(seen), batch.no_actions.size)
        rows = by_row and task.agents > 1 and np.size(actions) == len(seen)
        return np.reshape(actions, shape) if rows else actions

    return act
