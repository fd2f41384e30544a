"""Many small networks, each driving the cars of envs of its own."""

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
from traffic_gym.train.common.training_roads import Practice

_TOGETHER = 4  # Cars of an env that share one reading of the weights.


class Population:
    """The weights lie as (block, weight, env), so that one vector instruction serves a block."""

    def __init__(self, networks: Network, batch: Batch) -> None:
        """`networks` is a stack of them. Each gets an equal run of the batch's envs."""
        parts = [np.concatenate([biases, weights], axis=1) for weights, biases in networks.layers]
        flat = np.hstack([part.transpose(0, 2, 1).reshape(len(part), -1) for part in parts])
        envs = np.arange(batch.size + -batch.size % VECTOR).reshape(-1, VECTOR)
        weights = aligned_zeros((len(envs), flat.shape[1], VECTOR), np.float32)
        weights[:] = flat.take(envs // (batch.size // len(flat)), 0, mode="clip").swapaxes(1, 2)
        widths = np.array([parts[0].shape[1] - 1, *(part.shape[2] for part in parts)])
        units, task = aligned_zeros((_TOGETHER, widths.sum(), VECTOR), np.float32), batch.task

        self._actions, self._means = batch.no_actions.copy(), networks.means
        self._by_car = batch.size, task.agents, -1
        self._no_means = np.zeros((batch.size, task.agents, 0), np.float32)
        by_car = self._actions.reshape(batch.size, task.agents, -1)
        kinds = networks.head == "argmax", networks.activation == "tanh", task.has_slots
        self._fixed = weights, widths, units, np.zeros((2, VECTOR), np.int32), by_car, *kinds
        self._act = entry_point(_act, (*self._fixed, self._no_means, self._no_means))

    def act(self, observations: Array, means: RunningMeans) -> Array:
        """Actions that need no check. The next call overwrites them."""
        seen, remembered = observations.reshape(self._by_car), self._no_means
        if self._means.columns:
            rows = seen.reshape(-1, seen.shape[-1])
            remembered = self._means.of(rows, means).reshape(self._by_car)
        self._act(*self._fixed, seen, remembered)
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
    seen: Array,
    means: Array,
) -> None:
    (envs, agents, numbers), (waiting, chosen) = actions.shape, (scratch[0], scratch[1])
    for block in range(len(weights)):
        first, cars = block * VECTOR, 0
        count = min(VECTOR, envs - first)
        for agent in range(agents):
            observed = units[cars, : seen.shape[2]]
            transpose(seen[first : first + count, agent], observed[:, :count])
            if not (has_slots and _all_zero(observed)):  # As an empty slot observes.
                remembered = units[cars, seen.shape[2] : widths[0], :count]
                if means.shape[2]:
                    transpose(means[first : first + count, agent], remembered)
                waiting[cars], cars = agent, cars + 1
            if cars == _TOGETHER or (cars and agent == agents - 1):
                _forward(weights[block], widths, units, cars, tanh)
                for car in range(cars):
                    outputs = units[car, -widths[-1] :]
                    if discrete:
                        argmax_down(outputs, chosen)
                    for number in range(numbers):
                        for env in range(u64(count)):
                            action = (
                                chosen[env] if discrete else min(max(outputs[number, env], -1), 1)
                            )
                            actions[u64(first) + env, waiting[car], number] = action
                cars = 0


@inlined
def _all_zero(values: Array) -> bool:
    flat, others = values.reshape(values.size), False
    for index in range(len(flat)):
        others |= flat[index] != 0
    return not others


@kernel
def _forward(weights: Array, widths: Array, units: Array, cars: int, tanh: bool) -> None:
    """Each unit's weights follow its bias. `units` holds each car's values, layer by layer."""
    first = used = 0
    for depth in range(len(widths) - 1):
        inputs, outputs, is_hidden = widths[depth], widths[depth + 1], depth < len(widths) - 2
        floor, after = f32(0) if is_hidden and not tanh else f32(-np.inf), first + inputs
        for unit in range(0, outputs, 2):  # Two at once, which share one reading of their inputs.
            other = min(unit + 1, outputs - 1)
            own, its = u64(used + unit * (1 + inputs)), u64(used + other * (1 + inputs))
            ours, theirs = _each(load(weights[own], 0)), _each(load(weights[its], 0))
            for source in range(u64(first), u64(after)):
                own, its = own + u64(1), its + u64(1)
                ours = _weighed(ours, load(weights[own], 0), units, source, cars)
                theirs = _weighed(theirs, load(weights[its], 0), units, source, cars)
            for car in range(_TOGETHER):
                store(units[car, after + unit], 0, max(ours[car], floor))
                store(units[car, after + other], 0, max(theirs[car], floor))
        for car in range(cars if is_hidden and tanh else 0):
            for unit in range(after, after + outputs):
                for env in range(VECTOR):
                    units[car, unit, env] = np.tanh(units[car, unit, env])
        first, used = after, used + outputs * (1 + inputs)


@inlined
def _each(bias: Vector) -> tuple[Vector, ...]:
    return bias, bias, bias, bias


@inlined
def _weighed(
    sums: tuple[Vector, ...], weight: Vector, units: Array, source: int, cars: int
) -> tuple[Vector, ...]:
    """Each car's sum, with one more input."""
    first = sums[0] + weight * load(units[0, source], 0)
    if cars == 1:
        return first, sums[1], sums[2], sums[3]
    return (
        first,
        sums[1] + weight * load(units[1, source], 0),
        sums[2] + weight * load(units[2, source], 0),
        sums[3] + weight * load(units[3, source], 0),
    )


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
    from traffic_gym.roads.convoy.gradient import forward

    task, weights = batch.task, forward.Penalties(**asked)
    readings = np.zeros((len(READINGS), batch.size, task.agents))
    arguments = weights, float(task.scenery.step_seconds), readings
    compiled = entry_point(forward.charge, (*arguments, np.zeros(batch.size)))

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
