"""Small networks and the softmax.

At this size torch spends most of its time between its operations. Here BLAS multiplies, and kernels
do the rest. Arrays are float32 and lie as (unit, row), so that every loop runs along the rows.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, f32, kernel

# OpenBLAS does a product of up to so many multiplications in place, which is twice as fast.
_SMALL_PRODUCT = 1_000_000
_FEWEST_ROWS, _MOST_ROWS = 64, 640


class Dense:
    """Layers whose weights and gradients are views of two flat vectors.

    It takes up to `most_rows` rows at once, so that its work stays in the CPU's cache.
    """

    def __init__(
        self, widths: Sequence[int], weights: Array, gradient: Array, activation: str
    ) -> None:
        """`activation` is "relu", or the slower "tanh"."""
        self.activation = activation
        self.layers, self._gradients = _views(widths, weights), _views(widths, gradient)
        small = _SMALL_PRODUCT // max(weights.size for weights, _ in self.layers) & -VECTOR
        self.most_rows = min(small, _MOST_ROWS) if small >= _FEWEST_ROWS else _MOST_ROWS
        self._ones = np.ones(self.most_rows, np.float32)
        room = [[_aligned(width * self.most_rows) for width in widths[1:]] for _ in range(2)]
        self._views_for = lru_cache(8)(partial(_first_rows, room, self.most_rows))

    @staticmethod
    def size(widths: Sequence[int]) -> int:
        return sum((before + 1) * after for before, after in pairwise(widths))

    def initialize(self, last_gains: Array, random: np.random.Generator) -> None:
        """Orthogonal weights, as in SB3, with a gain for each output."""
        for weights, _ in self.layers:
            left, _, right = np.linalg.svd(random.standard_normal(weights.shape), False)
            weights[:] = math.sqrt(2) * left @ right
        weights *= last_gains[:, None] / np.linalg.norm(weights, axis=1, keepdims=True)

    def forward(self, inputs: Array) -> Array:
        """The outputs, which the next call overwrites."""
        self._inputs = inputs
        self._outputs, self._slopes = self._views_for(inputs.shape[1])
        for (weights, biases), outputs in zip(self.layers, self._outputs, strict=True):
            inputs = np.dot(weights, inputs, outputs)
            hidden, relu = outputs is not self._outputs[-1], self.activation == "relu"
            _activate(outputs, biases, 0.0 if hidden and relu else -np.inf)
            if hidden and not relu:
                np.tanh(outputs, outputs)
        return inputs

    def backward(self, slope: Array) -> None:
        """Fill the gradient, given the loss's slope in the outputs of the last `forward`."""
        ones = self._ones[: slope.shape[1]]
        for depth in reversed(range(len(self.layers))):
            inputs = self._outputs[depth - 1] if depth else self._inputs
            of_weights, of_biases = self._gradients[depth]
            np.dot(slope, inputs.T, of_weights)
            np.dot(slope, ones, of_biases)
            if depth:
                slope = np.dot(self.layers[depth][0].T, slope, self._slopes[depth - 1])
                if self.activation == "relu":
                    _flatten_where_off(slope, inputs)
                else:
                    slope *= 1 - inputs**2


@kernel
def _activate(outputs: Array, biases: Array, floor: float) -> None:
    for unit in range(len(outputs)):
        bias = biases[unit]
        for row in range(outputs.shape[1]):
            output = outputs[unit, row] + bias
            outputs[unit, row] = f32(floor) if output < f32(floor) else output


@kernel
def _flatten_where_off(slope: Array, outputs: Array) -> None:
    for unit in range(len(outputs)):
        for row in range(outputs.shape[1]):
            slope[unit, row] *= f32(outputs[unit, row] > 0)


def softmax(scores: Array) -> Array:
    """The chances of (choice, row) scores, which become the logarithms of those."""
    spare = np.empty(scores.shape[1], np.float32)
    _lower_to_zero(scores, spare)
    chances = np.exp(scores)
    total = np.add.reduce(chances)
    _normalize(scores, chances, total, np.log(total, spare))
    return chances


@kernel
def _lower_to_zero(scores: Array, top: Array) -> None:
    for row in range(len(top)):
        top[row] = -np.inf
    for choice in range(len(scores)):
        for row in range(len(top)):
            top[row] = scores[choice, row] if scores[choice, row] > top[row] else top[row]
    for choice in range(len(scores)):
        for row in range(len(top)):
            scores[choice, row] -= top[row]


@kernel
def _normalize(scores: Array, chances: Array, total: Array, log_total: Array) -> None:
    for choice in range(len(scores)):
        for row in range(len(total)):
            scores[choice, row] -= log_total[row]
            chances[choice, row] /= total[row]


def _aligned(size: int) -> Array:
    """Room that begins on a cache line, so that no vector lies across two."""
    room = np.empty(size + VECTOR, np.float32)
    return room[-room.ctypes.data // room.itemsize % VECTOR :][:size]


def _first_rows(room: list[list[Array]], most: int, rows: int) -> list[list[Array]]:
    """The start of each flat array, as (unit, row)."""
    return [[flat[: len(flat) // most * rows].reshape(-1, rows) for flat in part] for part in room]


def _views(widths: Sequence[int], flat: Array) -> list[tuple[Array, Array]]:
    """Each layer's (after, before) weights and its biases."""
    layers = []
    for before, after in pairwise(widths):
        weights, biases, flat = np.split(flat, [before * after, (before + 1) * after])
        layers.append((weights.reshape(after, before), biases))
    return layers
