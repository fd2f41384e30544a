"""Writing one measured number into a row of numbers from -1 to 1."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import f32, inlined, u64


@inlined
def scaled(value: float, scale: float) -> float:
    """`value`, counted from the low end of its range, as a number from -1 to 1."""
    return f32(value) * scale - f32(1)


@inlined
def put(row: Array, scales: Array, column: int, value: float) -> int:
    """Store `value` scaled, and return the next column."""
    row[u64(column)] = scaled(value, scales[u64(column)])
    return column + 1
