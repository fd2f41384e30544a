"""Many small networks that act at once, each for the cars of its own envs.

A kernel works on a tile of VECTOR cars. If each network drives many cars, a tile's cars share one
network, whose weights stay in the first-level cache. Otherwise each has a network of its own. Both
layouts add up a unit's inputs in the same order, so they give the same actions.
"""

import numpy as np

from traffic_gym.baselines.networks.layers import argmax_down
from traffic_gym.baselines.networks.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiler.jit import VECTOR, entry_point, f32, inlined, kernel, u64
from traffic_gym.engine.compiler.simd import Vector, filled, load, store
from traffic_gym.engine.compiler.transpose import transpose
from traffic_gym.engine.runtime.memory import aligned_zeros
from traffic_gym.engine.task.running_means import RunningMeans

_GROUP = 4  # Units that are summed together. With AVX2, their sums fill half of the registers.
_MANY_CARS = 10  # From this many for each network, the cars of a tile share one.


class Population:
    """A stack of networks, each acting in an equal, consecutive share of a batch's envs."""

    def __init__(self, networks: Network, batch: Batch) -> None:
        weights, task = _packed_weights(networks), batch.task
        count, self._means = len(weights), networks.means
        if batch.size // count * task.agents >= _MANY_CARS:
            act, self._shape = _act_by_network, (count, batch.size // count * task.agents, -1)
        else:
            act, self._shape = _act_by_env, (batch.size, task.agents, -1)
            envs = np.arange(batch.size + -batch.size % VECTOR).reshape(-1, VECTOR)
            by_env = weights.take(envs // (batch.size // count), 0, mode="clip").swapaxes(1, 2)
            weights = aligned_zeros(by_env.shape, np.float32)  # (tile, weight, env)
            weights[:] = by_env
        layers = [layer.shape for layer, _ in networks.layers]
        widths = np.array([layers[0][-2], *(shape[-1] for shape in layers)])
        units = aligned_zeros((widths.sum() + _GROUP, VECTOR), np.float32)
        self._actions = batch.no_actions.copy()
        self._no_means = np.zeros((*self._shape[:2], 0), np.float32)
        kinds = networks.head == "argmax", networks.activation == "tanh", task.has_slots
        scratch = units, np.zeros(VECTOR, np.int32)
        self._arguments = weights, widths, *scratch, self._actions.reshape(self._shape), *kinds
        self._act = entry_point(act, (*self._arguments, self._no_means, self._no_means))

    def act(self, observations: Array, means: RunningMeans) -> Array:
        """Return valid actions, in a buffer that the next call overwrites."""
        by_car, mean_inputs = observations.reshape(self._shape), self._no_means
        if self._means.columns:
            rows = by_car.reshape(-1, by_car.shape[-1])
            mean_inputs = self._means.of(rows, means).reshape(self._shape)
        self._act(*self._arguments, by_car, mean_inputs)
        return self._actions


def _packed_weights(networks: Network) -> Array:
    """Return (network, weight), in the order that `_forward` reads.

    That is by layer, group of units, input and unit, with the biases as a first input.
    """
    parts = []
    for weights, biases in networks.layers:
        layer = np.concatenate([biases, weights], axis=1)
        layer = np.pad(layer, ((0, 0), (0, 0), (0, -layer.shape[2] % _GROUP)))
        groups = layer.reshape(*layer.shape[:2], -1, _GROUP).swapaxes(1, 2)
        parts.append(groups.reshape(len(layer), -1))
    return np.concatenate(parts, axis=1, dtype=np.float32)


@kernel
def _act_by_network(
    weights: Array,
    widths: Array,
    units: Array,
    chosen: Array,
    actions: Array,
    discrete: bool,
    tanh: bool,
    has_slots: bool,
    observations: Array,
    means: Array,
) -> None:
    """`actions`, `observations` and `means` have the axes (network, car, number)."""
    cars, columns = observations.shape[1:]
    outputs = units[-_GROUP - widths[-1] : -_GROUP]
    for network in range(len(weights)):
        for first in range(0, cars, VECTOR):
            count = min(VECTOR, cars - first)
            seen = observations[network, first : first + count]
            if has_slots and _all_zero(seen):  # An empty slot observes all zeros.
                continue
            transpose(seen, units[:columns, :count])
            if means.shape[2]:
                transpose(means[network, first : first + count], units[columns : widths[0], :count])
            _forward(weights[network], widths, units, tanh)
            _choose(outputs, discrete, chosen, actions[network, first : first + count])


@kernel
def _act_by_env(
    weights: Array,
    widths: Array,
    units: Array,
    chosen: Array,
    actions: Array,
    discrete: bool,
    tanh: bool,
    has_slots: bool,
    observations: Array,
    means: Array,
) -> None:
    """`actions`, `observations` and `means` have the axes (env, car, number)."""
    envs, cars, columns = observations.shape
    outputs = units[-_GROUP - widths[-1] : -_GROUP]
    for tile in range(len(weights)):
        first = tile * VECTOR
        count = min(VECTOR, envs - first)
        for car in range(cars):
            transpose(observations[first : first + count, car], units[:columns, :count])
            if means.shape[2]:
                transpose(means[first : first + count, car], units[columns : widths[0], :count])
            _forward(weights[tile], widths, units, tanh)
            _choose(outputs, discrete, chosen, actions[first : first + count, car])


@inlined
def _all_zero(values: Array) -> bool:
    flat, others = values.reshape(values.size), False
    for index in range(len(flat)):
        others |= flat[index] != 0
    return not others


@kernel
def _forward(weights: Array, widths: Array, units: Array, tanh: bool) -> None:
    """Fill `units` (unit, car) layer by layer, from the inputs in its first rows."""
    first, at = 0, u64(0)
    for depth in range(len(widths) - 1):
        is_hidden, after = depth < len(widths) - 2, first + widths[depth]
        floor = f32(0) if is_hidden and not tanh else f32(-np.inf)
        for unit in range(after, after + widths[depth + 1], _GROUP):
            a, b, c, d = _group_weights(weights, at)
            at += u64(_GROUP)
            for source in range(u64(first), u64(after)):
                value, factors = load(units[source], 0), _group_weights(weights, at)
                a, b = a + factors[0] * value, b + factors[1] * value
                c, d = c + factors[2] * value, d + factors[3] * value
                at += u64(_GROUP)
            # A padded group spills into the next layer's rows, which are written later.
            store(units[unit], 0, max(a, floor))
            store(units[unit + 1], 0, max(b, floor))
            store(units[unit + 2], 0, max(c, floor))
            store(units[unit + 3], 0, max(d, floor))
        for unit in range(after, after + widths[depth + 1] * (is_hidden and tanh)):
            for car in range(VECTOR):
                units[unit, car] = np.tanh(units[unit, car])
        first = after


@inlined
def _group_weights(weights: Array, at: int) -> tuple[Vector, ...]:
    one, two, three = at + u64(1), at + u64(2), at + u64(3)
    return (
        _weight(weights, at),
        _weight(weights, one),
        _weight(weights, two),
        _weight(weights, three),
    )


@inlined
def _weight(weights: Array, at: int) -> Vector:
    if weights.ndim == 1:  # numba compiles only the branch that fits the array.
        return filled(weights[at])
    return load(weights[at], 0)


@inlined
def _choose(outputs: Array, discrete: bool, chosen: Array, actions: Array) -> None:
    """Turn (unit, car) outputs into (car, number) actions."""
    if discrete:
        argmax_down(outputs, chosen)
        for car in range(len(actions)):
            actions[car, 0] = chosen[car]
        return
    for number in range(actions.shape[1]):
        for car in range(len(actions)):
            actions[car, number] = min(max(outputs[number, car], -1), 1)
