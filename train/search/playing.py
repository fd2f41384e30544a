"""The one loop in which every search plays its candidates, each in envs of its own."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from traffic_gym.baselines.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiling.jit import entry_point
from traffic_gym.engine.compiling.measures import REWARD
from traffic_gym.engine.task.readings import READINGS
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.train.common.batch_memory import BatchMemory
from traffic_gym.train.common.practice import Practice
from traffic_gym.train.common.recipe import SearchRecipe
from traffic_gym.train.search.population import Population

# From a batch's observations and its cars' running means to actions that need no check.
Act = Callable[[Array, RunningMeans], Array]


def generation_cost(practice: Practice, recipe: SearchRecipe) -> int:
    """In actions, as a recipe's `steps` counts them."""
    task = practice.usual
    return recipe.population * recipe.episodes * task.agents * task.config.horizon


def play_candidates(
    batch: Batch, seeds: Sequence[int], act: Act, penalties: dict[str, float] | None = None
) -> Array:
    """(candidate, episode) returns. Env `candidate * len(seeds) + i` plays the i-th seed."""
    observations, _ = batch.reset([*seeds] * (batch.size // len(seeds)))
    memory, returns = BatchMemory(batch), np.zeros(batch.size)
    charge = _charging(batch, penalties) if penalties else None
    for _ in range(batch.task.config.horizon):
        if charge:
            charge(returns)
        with memory as means:
            actions = act(observations, means)
        observations, measures = batch.step(actions)
        returns += measures[REWARD]
    return returns.reshape(-1, len(seeds))


def _charging(batch: Batch, asked: dict[str, float]) -> Callable[[Array], None]:
    from traffic_gym.roads.convoy.gradient import penalties

    task, weights = batch.task, penalties.Penalties(**asked)
    readings = np.zeros((len(READINGS), batch.size, task.agents))
    arguments = weights, float(task.scenery.step_seconds), readings
    compiled = entry_point(penalties.charge, (*arguments, np.zeros(batch.size)))

    def charge(returns: Array) -> None:
        task.read_controlled(batch.roads.state, readings)
        compiled(*arguments, returns)

    return charge


def play_networks(
    practice: Practice, road: Task[Any], networks: Network, seeds: Sequence[int]
) -> Array:
    """(network, episode) returns of a stack of networks that take `practice`'s inputs."""
    networks = replace(networks, told=practice.told, means=practice.means).for_config(road.config)
    batch = Batch(road, len(networks.layers[0][0]) * len(seeds))
    return play_candidates(batch, seeds, Population(networks, batch).act, practice.penalties)


def mean_returns(
    practice: Practice, networks: Network, seeds: Sequence[int], random: np.random.Generator
) -> Array:
    """Each network's, over the same episodes. Where roads are drawn, each episode has its own."""
    if not practice.is_random:
        return play_networks(practice, practice.usual, networks, seeds).mean(axis=1)
    each = [play_networks(practice, practice.draw(random), networks, [seed]) for seed in seeds]
    return np.hstack(each).mean(axis=1)
