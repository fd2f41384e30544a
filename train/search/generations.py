"""Playing a search's candidates, each in envs of its own, shared among the workers of a pool."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.baselines.networks.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.core.job_pool import JobPool
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiler.jit import VECTOR, entry_point
from traffic_gym.engine.compiler.outputs import REWARD
from traffic_gym.engine.runtime.memory import batch_bytes
from traffic_gym.engine.task.readings import READINGS
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.train.common.inputs import BatchMemory
from traffic_gym.train.common.recipe import SearchRecipe
from traffic_gym.train.common.training_roads import TrainingRoads
from traffic_gym.train.search.population import Population

_CACHED_BYTES = 2**21  # A larger batch is played in parts, which stay in a core's own cache.
# Maps a batch's observations and its cars' running means to valid actions.
_Act = Callable[[Array, RunningMeans], Array]


class Contest(NamedTuple):
    """A stack of networks, of which each is to play the same episodes on the same road."""

    road: Task[Any]
    networks: Network
    seeds: Sequence[int]


def generation_cost(roads: TrainingRoads, recipe: SearchRecipe) -> int:
    """Return the number of actions in a generation. A recipe's `steps` counts actions."""
    task = roads.nominal
    return recipe.population * recipe.episodes * task.agents * task.config.horizon


def mean_returns(
    roads: TrainingRoads,
    networks: Network,
    seeds: Sequence[int],
    random: np.random.Generator,
    pool: JobPool,
) -> Array:
    """Return each network's mean return over `seeds`. Randomised roads are drawn for each seed."""
    contests = [Contest(roads.nominal, networks, seeds)]
    if roads.is_random:
        contests = [Contest(roads.draw(random), networks, [seed]) for seed in seeds]
    return np.hstack(play_contests(roads, contests, pool)).mean(axis=1)


def play_contests(roads: TrainingRoads, contests: Sequence[Contest], pool: JobPool) -> list[Array]:
    """Return the (network, episode) returns of each contest, whatever the number of workers."""
    jobs, owners, count = [], [], len(contests[0].networks.layers[0][0])
    sizes = [batch_bytes(road, count * len(seeds)) for road, _, seeds in contests]
    # The largest come first, so that the workers finish at about the same time.
    for index in np.argsort(np.negative(sizes), kind="stable"):
        road, networks, seeds = contests[index]
        networks = replace(networks, told=roads.told, means=roads.means).for_config(road.config)
        least, cached = -(-VECTOR // len(seeds)), -(-sizes[index] // _CACHED_BYTES)
        for part in pool.slices(count, least, len(contests), cached):
            layers = tuple((weights[part], biases[part]) for weights, biases in networks.layers)
            jobs.append((road, replace(networks, layers=layers), seeds, roads.penalties))
            owners.append(index)
    parts: list[list[Array]] = [[] for _ in contests]
    for index, returns in zip(owners, pool.map(_play_networks, jobs), strict=True):
        parts[index].append(returns)
    return [np.vstack(own) for own in parts]


def _play_networks(
    road: Task[Any], networks: Network, seeds: Sequence[int], penalties: dict[str, float]
) -> Array:
    batch = Batch(road, len(networks.layers[0][0]) * len(seeds))
    return play_candidates(batch, seeds, Population(networks, batch).act, penalties)


def play_candidates(
    batch: Batch, seeds: Sequence[int], act: _Act, penalties: dict[str, float] | None = None
) -> Array:
    """Return the (candidate, episode) returns. Env `candidate * len(seeds) + i` plays seed i."""
    observations, _ = batch.reset([*seeds] * (batch.size // len(seeds)))
    memory, returns = BatchMemory(batch), np.zeros(batch.size)
    penalize = _penalizer(batch, penalties) if penalties else None
    for _ in range(batch.task.config.horizon):
        if penalize:
            penalize(returns)
        with memory as means:
            actions = act(observations, means)
        observations, measures = batch.step(actions)
        returns += measures[REWARD]
    return returns.reshape(-1, len(seeds))


def _penalizer(batch: Batch, asked: dict[str, float]) -> Callable[[Array], None]:
    """Return a function that subtracts one step's training penalties from each env's return."""
    from traffic_gym.roads.convoy.gradient.penalties import Penalties, subtract_penalties

    task, weights = batch.task, Penalties(**asked)
    readings = np.zeros((len(READINGS), batch.size, task.agents))
    arguments = weights, float(task.scenery.step_seconds), readings
    compiled = entry_point(subtract_penalties, (*arguments, np.zeros(batch.size)))

    def penalize(returns: Array) -> None:
        task.read_controlled(batch.roads.state, readings)
        compiled(*arguments, returns)

    return penalize
