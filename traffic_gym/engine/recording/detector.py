"""What each car of a recorded episode does at a loop in the road.

Both functions take cars with a row a moment, and return two (step, car) arrays: how often the
car's front reached the loop, and the share of the step for which the car covered it.
"""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.cars import ABSENT, Cars, Scenery
from traffic_gym.engine.task.matching import carried_over, columns_in


def over_loop(cars: Cars, scenery: Scenery, loop: int) -> tuple[Array, Array]:
    """For the car that ends a step in each column. A new one comes from a cell further back."""
    now, ring = cars.position[1:].astype(float), scenery.ring_cells
    before = carried_over(cars.position[:-1], columns_in(cars.id[:-1], cars.id[1:]), now - 1)
    body = cars.lengths(scenery)[1:]
    if not ring:
        return _crossing(before - loop, now - loop, 0, body, ring)
    move = (now - before + 1) % ring - 1  # Rounding to cells can put a car back by one.
    if not scenery.speed_in_si:  # Only a speed in cells tells of a car that laps the ring.
        move += ring * np.rint((cars.speed[1:] - move) / ring).clip(0)
    before, after = (before - loop) % ring, (now - loop) % ring
    return _crossing(before, after, np.rint((before + move - after) / ring), body, ring)


def leaving_over_loop(cars: Cars, scenery: Scenery, loop: int) -> tuple[Array, Array]:
    """For the car that begins a step in each column and leaves in it, at its last speed or more."""
    gone = (columns_in(cars.id[1:], cars.id[:-1]) == ABSENT) & (cars.id[:-1] != ABSENT)
    before = cars.position[:-1].astype(float)
    metres_a_step = (scenery.speed_in_si or 0) * scenery.step_seconds
    move = cars.speed[:-1] * (metres_a_step / scenery.cell_metres or 1)
    body = cars.lengths(scenery)[:-1]
    after = np.maximum(before + move, scenery.length or loop + body)
    passes, covered = _crossing(before - loop, after - loop, 0, body, scenery.ring_cells)
    return passes * gone, covered * gone


def _crossing(
    before: Array, after: Array, laps: Array | int, body: Array, ring: float
) -> tuple[Array, Array]:
    """Fronts are counted from the loop, and go `laps` times past it on a ring."""
    move = after - before + laps * ring
    passes = laps + ((before < 0) & (after >= 0))
    under = after.clip(0, body) - before.clip(0, body) + laps * body
    stands_on = (after >= 0) & (after < body)
    covered = np.where(move != 0, under / np.where(move != 0, move, 1), stands_on)
    return np.asarray(passes, np.int64), covered
