"""Both lanes as one row of bytes, so that one vector shows the cells around a car.

A cell holds 1 + its car's speed, or 0. Each lane repeats its end before its start, and its start
after its end, so that no view has to wrap. The row is all zero between uses, but for those repeats.
"""

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR, i32, inlined, kernel, u64
from traffic_gym.engine.compiler.simd import bits, leading_zeros, load, store, trailing_zeros

BEHIND, AHEAD = VECTOR, 30  # What a car can see.
STANDING = 1
AFTER = 2 * VECTOR


@kernel
def fill(cells: Array, length: int, lane: Array, position: Array, speed: Array, at: Array) -> None:
    """Put the cars in the cells, and leave their places in `at`."""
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
def wipe(cells: Array, at: Array) -> None:
    """Undo `fill`, at a cost that the number of cars bounds however long the road is."""
    if len(cells) < VECTOR * len(at):
        for cell in range(len(cells)):
            cells[cell] = 0
        return
    for car in range(len(at)):
        cells[u64(at[car])] = 0


@inlined
def beside(cells: Array, place: int, lane: int) -> int:
    """The same cell of the other lane."""
    return place + (len(cells) >> 1) * (1 - 2 * lane)


@inlined
def taken(cells: Array, first: int) -> int:
    """A bit for each of VECTOR cells from `first` on."""
    return bits(load(cells, first) != 0)


@inlined
def view_ahead(cells: Array, place: int) -> tuple[int, int]:
    """A bit for each of the AHEAD cells ahead: whether it is taken, and whether its car stands."""
    near, far = load(cells, place + 1), load(cells, place + 1 + VECTOR)
    cars = bits(near != 0) | bits(far != 0) << VECTOR
    standing = bits(near == STANDING) | bits(far == STANDING) << VECTOR
    return cars & (1 << AHEAD) - 1, standing & (1 << AHEAD) - 1


@inlined
def first_of(view: int) -> int:
    """The empty cells before a view's first car, or AHEAD if it has none."""
    return trailing_zeros(view | 1 << AHEAD)


@inlined
def gap_behind(cells: Array, place: int) -> int:
    """Empty cells behind, or BEHIND if no car is in view."""
    return leading_zeros(taken(cells, place - BEHIND) << 1 | 1) - (63 - BEHIND)
