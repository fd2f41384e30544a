"""The occupancy grid: both lanes in one row of bytes, so a vector load reads nearby cells.

A cell holds 1 + its car's speed, or 0. Each lane repeats its end before its start, and its start
after its end, so that no view has to wrap. Between uses, only those repeats may be nonzero.
"""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, i32, inlined, kernel, u64
from traffic_gym.engine.compiler.simd import bits, leading_zeros, load, store, trailing_zeros

BEHIND, AHEAD = VECTOR, 30  # How many cells a car can see.
AFTER = 2 * VECTOR  # The cells repeated after a lane's end. BEHIND are repeated before its start.
_STOPPED = 1


@kernel
def fill(cells: Array, length: int, lane: Array, position: Array, speed: Array, at: Array) -> None:
    """Write the cars into `cells`, and each car's index in that row into `at`."""
    size = i32(len(cells) >> 1)
    for car in range(len(position)):
        at[car] = i32(lane[car] * size) + i32(position[car] + i32(BEHIND))
    for car in range(len(position)):
        cells[u64(at[car])] = speed[car] + 1
    for first in range(BEHIND, len(cells), size):
        if length >= AFTER:
            store(cells, first - BEHIND, load(cells, first + length - BEHIND))
            store(cells, first + length, load(cells, first))
            store(cells, first + length + VECTOR, load(cells, first + VECTOR))
            continue
        for cell in range(-BEHIND, length + AFTER):
            cells[first + cell] = cells[first + cell % length]


@inlined
def clear(cells: Array, at: Array) -> None:
    """Undo `fill`, in a time that grows with the number of cars and not with the road's length."""
    if len(cells) < VECTOR * len(at):
        for cell in range(len(cells)):
            cells[cell] = 0
        return
    for car in range(len(at)):
        cells[u64(at[car])] = 0


@inlined
def adjacent(cells: Array, place: int, lane: int) -> int:
    """Return the index of the cell beside `place`, in the other lane."""
    return place + (len(cells) >> 1) * (1 - 2 * lane)


@inlined
def occupancy(cells: Array, first: int) -> int:
    """Return a bit mask of the occupied cells among the VECTOR cells from `first` on."""
    return bits(load(cells, first) != 0)


@inlined
def view_ahead(cells: Array, place: int) -> tuple[int, int]:
    """Return two bit masks of the AHEAD cells ahead of `place`: all cars, and stopped cars."""
    near, far = load(cells, place + 1), load(cells, place + 1 + VECTOR)
    cars = bits(near != 0) | bits(far != 0) << VECTOR
    standing = bits(near == _STOPPED) | bits(far == _STOPPED) << VECTOR
    return cars & (1 << AHEAD) - 1, standing & (1 << AHEAD) - 1


@inlined
def gap_in(mask: int) -> int:
    """Count the empty cells before the first car of a bit mask, up to AHEAD."""
    return trailing_zeros(mask | 1 << AHEAD)


@inlined
def gap_behind(cells: Array, place: int) -> int:
    """Count the empty cells behind `place`, up to BEHIND."""
    return leading_zeros(occupancy(cells, place - BEHIND) << 1 | 1) - (63 - BEHIND)
