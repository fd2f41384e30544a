"""Playing a search's candidates in one batch, in which each candidate drives its own envs.

`play_candidates` is the episode loop of every search, and `Population` runs many networks at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from traffic_gym.baselines.networks.layers import argmax_down
from traffic_gym.baselines.networks.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiler.jit import VECTOR, entry_point, f32, inlined, kernel, u64
from traffic_gym.engine.compiler.outputs import REWARD
from traffic_gym.engine.compiler.simd import Vector, load, store
from traffic_gym.engine.compiler.transpose import transpose
from traffic_gym.engine.runtime.memory import aligned_zeros
from traffic_gym.engine.task.readings import READINGS
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.train.common.inputs import BatchMemory
from traffic_gym.train.common.recipe import SearchRecipe
from traffic_gym.train.common.training_roads import TrainingRoads

_CARS_AT_ONCE = 4  # Cars of an env that share one load of the weights.
# Maps a batch's observations and its cars' running means to valid actions.
_Act = Callable[[Array, RunningMeans], Array]


def generation_cost(roads: TrainingRoads, recipe: SearchRecipe) -> int:
    """Return the number of actions in a generation. A recipe's `steps` counts actions."""
    task = roads.nominal
    return recipe.population * recipe.episodes * task.agents * task.config.horizon


def mean_returns(
    roads: TrainingRoads, networks: Network, seeds: Sequence[int], random: np.random.Generator
) -> Array:
    """Return each network's mean return over `seeds`. Randomised roads are drawn for each seed."""
    if not roads.is_random:
        return play_networks(roads, roads.nominal, networks, seeds).mean(axis=1)
    each = [play_networks(roads, roads.draw(random), networks, [seed]) for seed in seeds]
    return np.hstack(each).mean(axis=1)


def play_networks(
    roads: TrainingRoads, road: Task[Any], networks: Network, seeds: Sequence[int]
) -> Array:
    """Return the (network, episode) returns of a stack of networks on one road."""
    networks = replace(networks, told=roads.told, means=roads.means).for_config(road.config)
    batch = Batch(road, len(networks.layers[0][0]) * len(seeds))
    return play_candidates(batch, seeds, Population(networks, batch).act, roads.penalties)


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


class Population:
    """A stack of networks, each acting in an equal, consecutive share of a batch's envs.

    The weights have the axes (block, weight, env), so one SIMD instruction serves a block of envs.
    """

    def __init__(self, networks: Network, batch: Batch) -> None:
        parts = [np.concatenate([biases, weights], axis=1) for weights, biases in networks.layers]
        flat = np.hstack([part.transpose(0, 2, 1).reshape(len(part), -1) for part in parts])
        envs = np.arange(batch.size + -batch.size % VECTOR).reshape(-1, VECTOR)
        weights = aligned_zeros((len(envs), flat.shape[1], VECTOR), np.float32)
        weights[:] = flat.take(envs // (batch.size // len(flat)), 0, mode="clip").swapaxes(1, 2)
        widths = np.array([parts[0].shape[1] - 1, *(part.shape[2] for part in parts)])
        units, task = aligned_zeros((_CARS_AT_ONCE, widths.sum(), VECTOR), np.float32), batch.task

        self._actions, self._means = batch.no_actions.copy(), networks.means
        self._by_car = batch.size, task.agents, -1
        self._no_means = np.zeros((batch.size, task.agents, 0), np.float32)
        by_car = self._actions.reshape(batch.size, task.agents, -1)
        kinds = networks.head == "argmax", networks.activation == "tanh", task.has_slots
        self._arguments = weights, widths, units, np.zeros((2, VECTOR), np.int32), by_car, *kinds
        self._act = entry_point(_act, (*self._arguments, self._no_means, self._no_means))

    def act(self, observations: Array, means: RunningMeans) -> Array:
        """Return valid actions, in a buffer that the next call overwrites."""
        by_car, mean_inputs = observations.reshape(self._by_car), self._no_means
        if self._means.columns:
            rows = by_car.reshape(-1, by_car.shape[-1])
            mean_inputs = self._means.of(rows, means).reshape(self._by_car)
        self._act(*self._arguments, by_car, mean_inputs)
        return self._actions


@kernel
def _act(
    weights: Array,
    widths: Array,
    units: Array,
    scratch: Array,
    actions: Array,
    discrete: bool,
    tanh: bool,
    has_slots: bool,
    observations: Array,
    means: Array,
) -> None:
    envs, agents, action_size = actions.shape
    queued, chosen = scratch[0], scratch[1]  # Agents that await a forward pass; each env's argmax.
    for block in range(len(weights)):
        first, cars = block * VECTOR, 0
        count = min(VECTOR, envs - first)
        for agent in range(agents):
            observed = units[cars, : observations.shape[2]]
            transpose(observations[first : first + count, agent], observed[:, :count])
            if not (has_slots and _all_zero(observed)):  # All zeros means that no car is here.
                mean_inputs = units[cars, observations.shape[2] : widths[0], :count]
                if means.shape[2]:
                    transpose(means[first : first + count, agent], mean_inputs)
                queued[cars], cars = agent, cars + 1
            if cars == _CARS_AT_ONCE or (cars and agent == agents - 1):
                _forward(weights[block], widths, units, cars, tanh)
                for car in range(cars):
                    outputs = units[car, -widths[-1] :]
                    if discrete:
                        argmax_down(outputs, chosen)
                    for number in range(action_size):
                        for env in range(u64(count)):
                            action = (
                                chosen[env] if discrete else min(max(outputs[number, env], -1), 1)
                            )
                            actions[u64(first) + env, queued[car], number] = action
                cars = 0


@inlined
def _all_zero(values: Array) -> bool:
    flat, others = values.reshape(values.size), False
    for index in range(len(flat)):
        others |= flat[index] != 0
    return not others


@kernel
def _forward(weights: Array, widths: Array, units: Array, cars: int, tanh: bool) -> None:
    """Fill `units` (car, unit, env), layer by layer. In `weights`, each unit's bias comes first."""
    first = used = 0
    for depth in range(len(widths) - 1):
        inputs, outputs, is_hidden = widths[depth], widths[depth + 1], depth < len(widths) - 2
        floor, after = f32(0) if is_hidden and not tanh else f32(-np.inf), first + inputs
        for unit in range(0, outputs, 2):  # Two units share one load of their inputs.
            unit_b = min(unit + 1, outputs - 1)
            at_a, at_b = u64(used + unit * (1 + inputs)), u64(used + unit_b * (1 + inputs))
            sums_a, sums_b = _per_car(load(weights[at_a], 0)), _per_car(load(weights[at_b], 0))
            for source in range(u64(first), u64(after)):
                at_a, at_b = at_a + u64(1), at_b + u64(1)
                sums_a = _multiply_add(sums_a, load(weights[at_a], 0), units, source, cars)
                sums_b = _multiply_add(sums_b, load(weights[at_b], 0), units, source, cars)
            for car in range(_CARS_AT_ONCE):
                store(units[car, after + unit], 0, max(sums_a[car], floor))
                store(units[car, after + unit_b], 0, max(sums_b[car], floor))
        for car in range(cars if is_hidden and tanh else 0):
            for unit in range(after, after + outputs):
                for env in range(VECTOR):
                    units[car, unit, env] = np.tanh(units[car, unit, env])
        first, used = after, used + outputs * (1 + inputs)


@inlined
def _per_car(bias: Vector) -> tuple[Vector, ...]:
    return bias, bias, bias, bias


@inlined
def _multiply_add(
    sums: tuple[Vector, ...], weight: Vector, units: Array, source: int, cars: int
) -> tuple[Vector, ...]:
    """Add `weight` times the unit `source` to each car's sum."""
    first = sums[0] + weight * load(units[0, source], 0)
    if cars == 1:
        return first, sums[1], sums[2], sums[3]
    return (
        first,
        sums[1] + weight * load(units[1, source], 0),
        sums[2] + weight * load(units[2, source], 0),
        sums[3] + weight * load(units[3, source], 0),
    )
