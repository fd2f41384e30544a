"""A network for each value of a context input (`told`), joined into one plain network."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from traffic_gym.baselines.networks.network import Layer, Network
from traffic_gym.core.arrays import Array


def joined(networks: Sequence[Network], places: Sequence[float]) -> Network:
    """Acts as the ReLU network whose place is nearest to the last input. `places` must rise.

    The networks lie side by side. Two more units for each measure how far that input is outside
    its stretch, and a further layer switches its last hidden units off if they are not zero.
    """
    middles = [(low + high) / 2 for low, high in pairwise(places)]
    margin = min(np.diff(places)) / 2
    parts = [
        _switched(network.layers, low, high, margin)
        for network, low, high in zip(networks, [-2, *middles], [*middles, 2], strict=True)
    ]
    first, *inner, last = (list(zip(*layers, strict=True)) for layers in zip(*parts, strict=True))
    layers = [
        (np.hstack(first[0]), np.hstack(first[1])),
        *((_block_diagonal(weights), np.hstack(biases)) for weights, biases in inner),
        (np.vstack(last[0]), np.sum(last[1], axis=0)),
    ]
    single = tuple((w.astype(np.float32), b.astype(np.float32)) for w, b in layers)
    return Network(single, "relu", networks[0].head)


def _switched(layers: Sequence[Layer], low: float, high: float, margin: float) -> list[Layer]:
    """The same outputs while the last input is from `low` to `high`, and 0 from `margin` beyond."""
    (weights, biases), *inner, (last_weights, last_biases) = layers
    outside = np.zeros((len(weights), 2))
    outside[-1] = -1, 1
    hidden = [(np.hstack([weights, outside]), np.hstack([biases, low, -high]))]
    hidden += [(_block_diagonal([w, np.eye(2)]), np.hstack([b, 0, 0])) for w, b in inner]
    most = np.ones(len(weights))  # Inputs run from -1 to 1.
    for w, b in layers[:-1]:
        most = most @ np.abs(w) + np.abs(b)
    # One more unit is always 1, and carries the biases of the outputs.
    units, off = len(most), -2 * np.append(most, 1) / margin
    switch = np.vstack([np.eye(units, units + 1), off, off]), np.eye(units + 1)[-1]
    return [*hidden, switch, (np.vstack([last_weights, last_biases]), np.zeros_like(last_biases))]


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    return np.block(
        [
            [a if i == j else np.zeros((len(a), b.shape[1])) for j, b in enumerate(blocks)]
            for i, a in enumerate(blocks)
        ]
    )
