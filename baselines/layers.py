"""What follows each matrix product of a ReLU network, in one pass."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import f32, kernel


@kernel
def add_and_rectify(rows: Array, biases: Array) -> None:
    for row in range(len(rows)):
        for unit in range(len(biases)):
            rows[row, unit] = max(rows[row, unit] + biases[unit], f32(0))


@kernel
def add_and_argmax(rows: Array, biases: Array, chosen: Array) -> None:
    for row in range(len(rows)):
        best, most = 0, rows[row, 0] + biases[0]
        for unit in range(1, len(biases)):
            score = rows[row, unit] + biases[unit]
            best, most = (unit, score) if score > most else (best, most)
        chosen[row] = best
