"""Finding each car again a step earlier, on roads where cars change their column."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import kernel
from traffic_gym.engine.task.cars import ABSENT


def columns_in(others: Array, ids: Array) -> Array:
    """For each of the (row, car) `ids`, its column in that row of `others`, or -1."""
    columns = np.empty(ids.shape, np.int64)
    _match(np.array(others, np.int64, order="C"), np.array(ids, np.int64, order="C"), columns)
    return columns


def earlier(values: Array, columns: Array, for_new_cars: Array | float) -> Array:
    """The `values` in the `columns` that `columns_in` found."""
    return np.where(columns == ABSENT, for_new_cars, np.take_along_axis(values, columns, axis=1))


def carried_over(values: Array, before: Array, ids: Array, for_new_cars: float) -> Array:
    """The `values` of the cars `before`, in the columns where `ids` has those cars now."""
    carried = np.empty(ids.shape, values.dtype)
    _carry(values, columns_in(before, ids), for_new_cars, carried)
    return carried


@kernel
def _carry(values: Array, columns: Array, for_new_cars: float, carried: Array) -> None:
    for row in range(len(columns)):
        for car, column in enumerate(columns[row]):
            carried[row, car] = for_new_cars if column == ABSENT else values[row, column]


@kernel
def _match(others: Array, ids: Array, columns: Array) -> None:
    width = others.shape[1]
    for row in range(len(ids)):
        guess = 0  # Cars mostly keep their order, so the search goes on from the last find.
        for car in range(ids.shape[1]):
            columns[row, car] = ABSENT
            for _ in range(width if ids[row, car] != ABSENT else 0):
                found, guess = guess, guess + 1 if guess + 1 < width else 0
                if others[row, found] == ids[row, car]:
                    columns[row, car] = found
                    break
