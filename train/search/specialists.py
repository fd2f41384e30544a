"""Joining networks into one, when each was trained for one value of a randomised config field."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from traffic_gym.baselines.networks.network import Layer, Network
from traffic_gym.core.arrays import Array


def join_networks(networks: Sequence[Network], values: Sequence[float]) -> Network:
    """Return one network that acts as `networks[i]` when its last input is nearest `values[i]`.

    `values` must rise. The ReLU networks run in parallel. Each gets two more units, which measure
    how far the last input is outside its interval, and a gate layer, which then zeroes its outputs.
    """
    middles = [(low + high) / 2 for low, high in pairwise(values)]
    margin = min(np.diff(values)) / 2
    parts = [
        _gated(network.layers, low, high, margin)
        for network, low, high in zip(networks, [-2, *middles], [*middles, 2], strict=True)
    ]
    first, *inner, last = (list(zip(*layers, strict=True)) for layers in zip(*parts, strict=True))
    layers = [
        (np.hstack(first[0]), np.hstack(first[1])),
        *((_block_diagonal(weights), np.hstack(biases)) for weights, biases in inner),
        (np.vstack(last[0]), np.sum(last[1], axis=0)),
    ]
    as_float32 = tuple((w.astype(np.float32), b.astype(np.float32)) for w, b in layers)
    return Network(as_float32, "relu", networks[0].head)


def _gated(layers: Sequence[Layer], low: float, high: float, margin: float) -> list[Layer]:
    """Keep the outputs while the last input is in [low, high]; zero them `margin` outside it."""
    (weights, biases), *inner, (last_weights, last_biases) = layers
    outside = np.zeros((len(weights), 2))
    outside[-1] = -1, 1
    hidden = [(np.hstack([weights, outside]), np.hstack([biases, low, -high]))]
    hidden += [(_block_diagonal([w, np.eye(2)]), np.hstack([b, 0, 0])) for w, b in inner]
    bound = np.ones(len(weights))  # Inputs run from -1 to 1.
    for w, b in layers[:-1]:
        bound = bound @ np.abs(w) + np.abs(b)
    # One more unit is always 1, and carries the biases of the outputs.
    units, gate_weights = len(bound), -2 * np.append(bound, 1) / margin
    gate = np.vstack([np.eye(units, units + 1), gate_weights, gate_weights]), np.eye(units + 1)[-1]
    return [*hidden, gate, (np.vstack([last_weights, last_biases]), np.zeros_like(last_biases))]


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    rows = [
        [a if i == j else np.zeros((len(a), b.shape[1])) for j, b in enumerate(blocks)]
        for i, a in enumerate(blocks)
    ]
    return np.block(rows)
