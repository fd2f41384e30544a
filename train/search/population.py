"""Many small ReLU networks, each driving the cars of an env of its own."""

import numpy as np

from traffic_gym.baselines.network import Network
from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import entry_point, f32, kernel


class Population:
    """The weights lie as (weight, network), so that every loop runs along the networks."""

    def __init__(self, networks: Network, like: Array) -> None:
        """`networks` is a stack of them, and `like` the batch's (env, agent) actions."""
        parts = [np.concatenate([biases, weights], axis=1) for weights, biases in networks.layers]
        weights = np.hstack([part.transpose(0, 2, 1).reshape(len(like), -1) for part in parts])
        widths = np.array([parts[0].shape[1] - 1, *(part.shape[2] for part in parts)])
        units = np.zeros((widths.sum() + 2, len(like)), np.float32)
        self._fixed = np.array(weights.T, np.float32, order="C"), widths, units, like.copy()
        self._shape, self._discrete = (*like.shape, widths[0]), networks.head == "argmax"
        sample = np.zeros(self._shape, np.float32), self._discrete
        self._act = entry_point(_act, (*self._fixed, *sample))

    def act(self, observations: Array) -> Array:
        """Actions that need no check. The next call overwrites them."""
        self._act(*self._fixed, observations.reshape(self._shape), self._discrete)
        return self._fixed[-1]


@kernel
def _act(
    weights: Array, widths: Array, units: Array, actions: Array, seen: Array, discrete: bool
) -> None:
    (envs, agents, inputs), outputs = seen.shape, units[-2 - widths[-1] : -2]
    for agent in range(agents):
        for column in range(inputs):
            for env in range(envs):
                units[column, env] = seen[env, agent, column]
        _forward(weights, widths, units)
        if discrete:
            _argmax(outputs, units[-2], units[-1])
        for env in range(envs):
            actions[env, agent] = units[-1, env] if discrete else min(max(outputs[0, env], -1), 1)


@kernel
def _forward(weights: Array, widths: Array, units: Array) -> None:
    """Each unit's weights follow its bias. `units` holds every layer's values in turn."""
    first = used = 0
    for depth in range(len(widths) - 1):
        after = first + widths[depth]
        for unit in range(after, after + widths[depth + 1]):
            out = units[unit]
            for env in range(len(out)):
                out[env] = weights[used, env]
            for source in range(first, after):
                used += 1
                for env in range(len(out)):
                    out[env] += weights[used, env] * units[source, env]
            used += 1
            for env in range(len(out) if depth < len(widths) - 2 else 0):
                out[env] = max(out[env], f32(0))
        first = after


@kernel
def _argmax(scores: Array, best: Array, chosen: Array) -> None:
    best[:], chosen[:] = -np.inf, 0
    for action in range(len(scores)):
        for env in range(len(best)):
            chosen[env] = f32(action) if scores[action, env] > best[env] else chosen[env]
            best[env] = max(best[env], scores[action, env])
