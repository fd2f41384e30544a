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


def carried_over(values: Array, columns: Array, for_new_cars: Array | float) -> Array:
    """The `values` in the `columns` that `columns_in` found."""
    carried = np.full(columns.shape, for_new_cars, np.result_type(values, for_new_cars))
    _carry(values, columns, carried)
    return carried


@kernel
def _carry(values: Array, columns: Array, carried: Array) -> None:
    for row in range(len(columns)):
        for car, column in enumerate(columns[row]):
            if column != ABSENT:
                carried[row, car] = values[row, column]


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
