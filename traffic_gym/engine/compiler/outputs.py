"""Where a kernel writes its outputs: the rows of a step's measures, and scaled observations."""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import f32, inlined, u64

REWARD, FLOW, MEAN_SPEED, STOPPED = range(4)
FIRST_METRIC = FLOW
FIRST_OWN_METRIC = 4  # The first after those that every task has.

LOW_TTC_SECONDS = 4.0  # `low_ttc` counts the cars that would reach the next one sooner.


@inlined
def scaled(value: float, scale: float) -> float:
    """`value`, counted from the low end of its range, as a number from -1 to 1."""
    return f32(value) * scale - f32(1)


@inlined
def put(row: Array, scales: Array, column: int, value: float) -> int:
    """Store `value` scaled, and return the next column."""
    row[u64(column)] = scaled(value, scales[u64(column)])
    return column + 1
