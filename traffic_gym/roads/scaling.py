"""Writing one measured number into a row of numbers from -1 to 1."""

from traffic_gym.roads.jit import Array, f32, inlined, u64


@inlined
def put(row: Array, scales: Array, column: int, value: float) -> int:
    """Store `value`, counted from the low end of its range, and return the next column."""
    row[u64(column)] = f32(value) * scales[u64(column)] - f32(1)
    return column + 1
