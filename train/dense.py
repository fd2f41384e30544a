"""Small ReLU networks and Adam, in NumPy.

At this size torch spends most of its time between its operations, and is half as fast.
Arrays lie as (unit, row), so that every loop runs along the rows.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from traffic_gym.core.arrays import Array

_BETAS, _EPSILON = (0.9, 0.999), 1e-5


class Dense:
    """Layers whose weights and gradients are views of two flat vectors."""

    def __init__(self, widths: Sequence[int], weights: Array, gradient: Array) -> None:
        self.layers, self._gradients = _views(widths, weights), _views(widths, gradient)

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
        self._inputs: list[Array] = []
        for weights, biases in self.layers:
            if self._inputs:
                np.maximum(inputs, np.zeros(inputs.shape[1], np.float32), out=inputs)
            self._inputs.append(inputs)
            inputs = weights @ inputs
            inputs += biases[:, None]
        return inputs

    def backward(self, slope: Array) -> None:
        """Fill the gradient, given the loss's slope in the outputs of the last `forward`."""
        ones = np.ones(slope.shape[1], np.float32)
        for depth in reversed(range(len(self.layers))):
            inputs, (of_weights, of_biases) = self._inputs[depth], self._gradients[depth]
            np.matmul(slope, inputs.T, out=of_weights)
            np.matmul(slope, ones, out=of_biases)
            if depth:
                weights = self.layers[depth][0].T
                slope = (
                    weights @ slope if len(slope) > 1 else weights * slope
                )  # BLAS is slow there.
                slope *= inputs > 0


def _views(widths: Sequence[int], flat: Array) -> list[tuple[Array, Array]]:
    """Each layer's (after, before) weights and its biases."""
    layers = []
    for before, after in pairwise(widths):
        weights, biases, flat = np.split(flat, [before * after, (before + 1) * after])
        layers.append((weights.reshape(after, before), biases))
    return layers


class Adam:
    def __init__(self, size: int) -> None:
        self.moments, self.steps = np.zeros((2, size), np.float32), 0

    def step(self, weights: Array, gradient: Array, learning_rate: float) -> None:
        self.steps += 1
        for moment, beta, value in zip(self.moments, _BETAS, (gradient, gradient**2), strict=True):
            moment += (1 - beta) * (value - moment)
        mean, square = (m / (1 - b**self.steps) for m, b in zip(self.moments, _BETAS, strict=True))
        weights -= learning_rate * mean / (np.sqrt(square) + _EPSILON)
