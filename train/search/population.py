"""Many small networks, each driving the cars of envs of its own."""

import math

import numpy as np

from traffic_gym.baselines.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiling.jit import VECTOR, entry_point, f32, inlined, kernel, u64
from traffic_gym.engine.compiling.vectors import weigh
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
        units, task = aligned_zeros((widths.sum() + 2, VECTOR), np.float32), batch.task

        self._actions, self._means = batch.no_actions.copy(), networks.means
        self._rows = batch.size * task.agents, math.prod(task.observation_shape)
        self._no_means = np.zeros((self._rows[0], 0), np.float32)
        by_car = self._actions.reshape(batch.size, task.agents, -1)
        kinds = networks.head == "argmax", networks.activation == "tanh", task.has_slots
        self._fixed = weights, widths, units, by_car, *kinds
        self._act = entry_point(_act, (*self._fixed, self._no_means, self._no_means))

    def act(self, observations: Array, means: RunningMeans) -> Array:
        """Actions that need no check. The next call overwrites them."""
        rows = observations.reshape(self._rows)
        remembered = self._means.of(rows, means) if self._means.columns else self._no_means
        self._act(*self._fixed, rows, remembered)
        return self._actions


@kernel
def _act(
    weights: Array,
    widths: Array,
    units: Array,
    actions: Array,
    discrete: bool,
    tanh: bool,
    has_slots: bool,
    seen: Array,
    means: Array,
) -> None:
    (envs, agents, numbers), outputs = actions.shape, units[-2 - widths[-1] : -2]
    for block in range(len(weights)):
        first = block * VECTOR
        count = min(VECTOR, envs - first)
        for agent in range(agents):
            if has_slots and _all_empty(seen, first * agents + agent, agents, count):
                continue
            _gather(seen, first * agents + agent, agents, count, units)
            _gather(means, first * agents + agent, agents, count, units[seen.shape[1] :])
            _forward(weights[block], widths, units, tanh)
            if discrete:
                _argmax(outputs, units[-2], units[-1])
            for number in range(numbers):
                for env in range(u64(count)):
                    chosen = units[-1, env] if discrete else min(max(outputs[number, env], -1), 1)
                    actions[u64(first) + env, agent, number] = chosen


@inlined
def _all_empty(seen: Array, first: int, stride: int, count: int) -> bool:
    """An empty slot observes zeros."""
    for env in range(count):
        for column in range(seen.shape[1]):
            if seen[u64(first + env * stride), column]:
                return False
    return True


@inlined
def _gather(rows: Array, first: int, stride: int, count: int, units: Array) -> None:
    for env in range(count):
        for column in range(rows.shape[1]):
            units[column, env] = rows[u64(first + env * stride), column]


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


@inlined
def _argmax(scores: Array, best: Array, chosen: Array) -> None:
    for env in range(len(best)):
        best[env], chosen[env] = scores[0, env], 0
    for action in range(1, len(scores)):
        for env in range(len(best)):
            chosen[env] = f32(action) if scores[action, env] > best[env] else chosen[env]
            best[env] = max(best[env], scores[action, env])
