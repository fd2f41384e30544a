"""Kernels for a small network's biases, ReLU and argmax: NumPy is slow on many short rows."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, f32, i32, inlined, kernel
from traffic_gym.engine.compiler.simd import filled, load, store, where
from traffic_gym.engine.compiler.transpose import TILE, transpose

_NO_FLOOR = f32(-np.inf)


def add_and_rectify(rows: Array, biases: Array) -> None:
    _add(rows, biases, f32(0))


def add_and_argmax(rows: Array, biases: Array) -> Array:
    if len(biases) < TILE:
        chosen = np.empty(len(rows), np.int64)
        _argmax_of_few(rows, biases, chosen)
        return chosen
    chosen = np.empty(len(rows) + VECTOR, np.int32)
    _argmax_of_many(rows, biases, np.zeros((len(biases), VECTOR), np.float32), chosen)
    return chosen[: len(rows)].astype(np.int64)


@kernel
def _add(rows: Array, biases: Array, floor: float) -> None:
    for row in range(len(rows)):
        for unit in range(len(biases)):
            rows[row, unit] = max(rows[row, unit] + biases[unit], floor)


@kernel
def _argmax_of_few(rows: Array, biases: Array, chosen: Array) -> None:
    for row in range(len(rows)):
        best, best_score = 0, rows[row, 0] + biases[0]
        for unit in range(1, len(biases)):
            score = rows[row, unit] + biases[unit]
            best, best_score = (unit, score) if score > best_score else (best, best_score)
        chosen[row] = best


@inlined
def argmax_down(scores: Array, chosen: Array) -> None:
    """Set chosen[:VECTOR] = scores.argmax(axis=0), for (row, VECTOR) scores without NaN."""
    best_score, best = load(scores[0], 0), filled(i32(0))
    for row in range(1, len(scores)):
        score = load(scores[row], 0)
        best_score, best = max(score, best_score), where(score > best_score, row, best)
    store(chosen, 0, best)


@kernel
def _argmax_of_many(rows: Array, biases: Array, scores: Array, chosen: Array) -> None:
    _add(rows, biases, _NO_FLOOR)
    for first in range(0, len(rows), VECTOR):
        block = rows[first : first + VECTOR]
        transpose(block, scores[:, : len(block)])
        argmax_down(scores, chosen[first:])
