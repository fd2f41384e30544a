"""A step kernel's outputs: the rows of `measures` (reward, then metrics), and scaled features."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import f32, inlined, u64

REWARD, FLOW, MEAN_SPEED, STOPPED = range(4)
FIRST_METRIC = FLOW
FIRST_OWN_METRIC = 4  # The first row after the metrics that every task has.

LOW_TTC_SECONDS = 4.0  # `low_ttc` counts the cars that would reach their leader sooner.


@inlined
def scaled(value: float, scale: float) -> float:
    """Map a feature, measured from the low end of its range, to [-1, 1]. `scale` is 2 / range."""
    return f32(value) * scale - f32(1)


@inlined
def put(row: Array, scales: Array, column: int, value: float) -> int:
    """Write `value` into an observation's `row`, scaled to [-1, 1], and return the next column."""
    row[u64(column)] = scaled(value, scales[u64(column)])
    return column + 1
