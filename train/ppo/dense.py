"""A small multilayer perceptron with its backward pass, and the softmax.

At this size torch spends most of its time between operations. Here BLAS multiplies, and numba does
the rest. A row is a sample. Arrays are float32 (unit, row), so every loop runs along the rows.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, f32, kernel
from traffic_gym.engine.compiler.transpose import transpose

# OpenBLAS has an in-place path, twice as fast, for products of up to this many multiplications.
_SMALL_PRODUCT = 1_000_000
_MIN_ROWS, _MAX_ROWS = 64, 640


def as_columns(rows: Array) -> Array:
    """Return a (row, input) array as the (input, row) one that `Dense.forward` takes."""
    columns = np.empty(rows.shape[::-1], np.float32)
    transpose(rows, columns)
    return columns


class Dense:
    """An MLP whose weights and gradients are views of two flat vectors.

    It takes at most `max_rows` rows at once, so that its work stays in the CPU's cache. The
    activation is "relu", or the slower "tanh".
    """

    def __init__(
        self, widths: Sequence[int], weights: Array, gradient: Array, activation: str
    ) -> None:
        self.activation = activation
        self.layers, self._gradients = _layer_views(widths, weights), _layer_views(widths, gradient)
        fast_rows = _SMALL_PRODUCT // max(weights.size for weights, _ in self.layers) & -VECTOR
        self.max_rows = min(fast_rows, _MAX_ROWS) if fast_rows >= _MIN_ROWS else _MAX_ROWS
        self._ones = np.ones(self.max_rows, np.float32)
        buffers = [[_aligned(width * self.max_rows) for width in widths[1:]] for _ in range(2)]
        self._views_for = lru_cache(8)(partial(_buffer_views, buffers, self.max_rows))

    @staticmethod
    def size(widths: Sequence[int]) -> int:
        return sum((fan_in + 1) * fan_out for fan_in, fan_out in pairwise(widths))

    def initialize(self, last_gains: Array, random: np.random.Generator) -> None:
        """Draw orthogonal weights, as SB3 does, with a gain for each output."""
        for weights, _ in self.layers:
            left, _, right = np.linalg.svd(random.standard_normal(weights.shape), False)
            weights[:] = math.sqrt(2) * left @ right
        weights *= last_gains[:, None] / np.linalg.norm(weights, axis=1, keepdims=True)

    def forward(self, inputs: Array) -> Array:
        """Return the outputs, in a buffer that the next call overwrites."""
        self._inputs = inputs
        self._outputs, self._output_grads = self._views_for(inputs.shape[1])
        for (weights, biases), outputs in zip(self.layers, self._outputs, strict=True):
            inputs = np.dot(weights, inputs, outputs)
            hidden, relu = outputs is not self._outputs[-1], self.activation == "relu"
            _bias_and_relu(outputs, biases, 0.0 if hidden and relu else -np.inf)
            if hidden and not relu:
                np.tanh(outputs, outputs)
        return inputs

    def backward(self, grad: Array) -> None:
        """Write the weights' gradient, given the gradient of the last `forward`'s outputs."""
        ones = self._ones[: grad.shape[1]]
        for depth in reversed(range(len(self.layers))):
            inputs = self._outputs[depth - 1] if depth else self._inputs
            weight_grad, bias_grad = self._gradients[depth]
            np.dot(grad, inputs.T, weight_grad)
            np.dot(grad, ones, bias_grad)
            if depth:
                grad = np.dot(self.layers[depth][0].T, grad, self._output_grads[depth - 1])
                if self.activation == "relu":
                    _relu_backward(grad, inputs)
                else:
                    grad *= 1 - inputs**2


@kernel
def _bias_and_relu(outputs: Array, biases: Array, floor: float) -> None:
    for unit in range(len(outputs)):
        bias = biases[unit]
        for row in range(outputs.shape[1]):
            output = outputs[unit, row] + bias
            outputs[unit, row] = f32(floor) if output < f32(floor) else output


@kernel
def _relu_backward(grad: Array, outputs: Array) -> None:
    for unit in range(len(outputs)):
        for row in range(outputs.shape[1]):
            grad[unit, row] *= f32(outputs[unit, row] > 0)


def softmax(logits: Array) -> Array:
    """Return the probabilities of (choice, row) logits, which become log-probabilities in place."""
    scratch = np.empty(logits.shape[1], np.float32)
    _subtract_max(logits, scratch)
    probs = np.exp(logits)
    total = np.add.reduce(probs)
    _normalize(logits, probs, total, np.log(total, scratch))
    return probs


@kernel
def _subtract_max(logits: Array, top: Array) -> None:
    for row in range(len(top)):
        top[row] = -np.inf
    for choice in range(len(logits)):
        for row in range(len(top)):
            top[row] = logits[choice, row] if logits[choice, row] > top[row] else top[row]
    for choice in range(len(logits)):
        for row in range(len(top)):
            logits[choice, row] -= top[row]


@kernel
def _normalize(logits: Array, probs: Array, total: Array, log_total: Array) -> None:
    for choice in range(len(logits)):
        for row in range(len(total)):
            logits[choice, row] -= log_total[row]
            probs[choice, row] /= total[row]


def _aligned(size: int) -> Array:
    """Allocate a buffer that starts on a cache line, so that no SIMD vector straddles two."""
    buffer = np.empty(size + VECTOR, np.float32)
    return buffer[-buffer.ctypes.data // buffer.itemsize % VECTOR :][:size]


def _buffer_views(buffers: list[list[Array]], max_rows: int, rows: int) -> list[list[Array]]:
    """View the start of each flat buffer as a contiguous (unit, row) array."""
    return [[b[: len(b) // max_rows * rows].reshape(-1, rows) for b in part] for part in buffers]


def _layer_views(widths: Sequence[int], flat: Array) -> list[tuple[Array, Array]]:
    """View a flat vector as each layer's (outputs, inputs) weights and its biases."""
    layers = []
    for fan_in, fan_out in pairwise(widths):
        weights, biases, flat = np.split(flat, [fan_in * fan_out, (fan_in + 1) * fan_out])
        layers.append((weights.reshape(fan_out, fan_in), biases))
    return layers
