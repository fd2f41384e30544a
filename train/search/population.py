"""Many small networks, each driving the cars of envs of its own."""

import numpy as np

from traffic_gym.baselines.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiling.jit import VECTOR, entry_point, f32, inlined, kernel, u64
from traffic_gym.engine.compiling.transpose import transpose
from traffic_gym.engine.compiling.vectors import argmax_down, weigh
from traffic_gym.engine.stepping.allocation import aligned_zeros
from traffic_gym.engine.task.running_means import RunningMeans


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
        units, task = aligned_zeros((widths.sum(), VECTOR), np.float32), batch.task

        self._actions, self._means = batch.no_actions.copy(), networks.means
        self._by_car = batch.size, task.agents, -1
        self._no_means = np.zeros((batch.size, task.agents, 0), np.float32)
        by_car = self._actions.reshape(batch.size, task.agents, -1)
        kinds = networks.head == "argmax", networks.activation == "tanh", task.has_slots
        self._fixed = weights, widths, units, np.zeros(VECTOR, np.int32), by_car, *kinds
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
    chosen: Array,
    actions: Array,
    discrete: bool,
    tanh: bool,
    has_slots: bool,
    seen: Array,
    means: Array,
) -> None:
    (envs, agents, numbers), outputs = actions.shape, units[-widths[-1] :]
    observed, remembered = units[: seen.shape[2]], units[seen.shape[2] : widths[0]]
    for block in range(len(weights)):
        first = block * VECTOR
        count = min(VECTOR, envs - first)
        for agent in range(agents):
            transpose(seen[first : first + count, agent], observed[:, :count])
            if has_slots and _all_zero(observed):  # As an empty slot observes.
                continue
            transpose(means[first : first + count, agent], remembered[:, :count])
            _forward(weights[block], widths, units, tanh)
            if discrete:
                argmax_down(outputs, chosen)
            for number in range(numbers):
                for env in range(u64(count)):
                    action = chosen[env] if discrete else min(max(outputs[number, env], -1), 1)
                    actions[u64(first) + env, agent, number] = action


@inlined
def _all_zero(values: Array) -> bool:
    flat, others = values.reshape(values.size), False
    for index in range(len(flat)):
        others |= flat[index] != 0
    return not others


@kernel
def _forward(weights: Array, widths: Array, units: Array, tanh: bool) -> None:
    """Each unit's weights follow its bias. `units` holds every layer's values in turn."""
    first = used = 0
    for depth in range(len(widths) - 1):
        after, is_hidden = first + widths[depth], depth < len(widths) - 2
        floor = f32(0) if is_hidden and not tanh else f32(-np.inf)
        for unit in range(after, after + widths[depth + 1]):
            weigh(weights, used, units, first, widths[depth], unit, floor)
            used += 1 + widths[depth]
            for env in range(VECTOR if is_hidden and tanh else 0):
                units[unit, env] = np.tanh(units[unit, env])
        first = after
