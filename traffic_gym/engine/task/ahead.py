"""Each car's leader, on any road."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.cars import ABSENT, Cars, Scenery


def ahead_in_lane(cars: Cars, scenery: Scenery) -> tuple[Array, Array]:
    """(env, car): the gap to the next car's rear in the lane, and its speed. Absent cars get zeros.

    The front car of an open road has an infinite gap, and its own speed.
    """
    present = cars.id != ABSENT
    lane = np.where(present, cars.lane, scenery.lanes)
    order = np.lexsort((cars.position, lane))
    lane, places = np.take_along_axis(lane, order, axis=1), np.arange(order.shape[1])
    is_front = np.diff(lane, append=-1) != 0
    rear = np.maximum.accumulate(np.where(np.diff(lane, prepend=-1) != 0, places, 0), axis=1)
    next_place = np.where(is_front, rear if scenery.ring_cells else places, places + 1)
    leader = np.empty_like(order)
    np.put_along_axis(leader, order, np.take_along_axis(order, next_place, axis=1), axis=1)
    distance = np.take_along_axis(cars.position, leader, axis=1) - cars.position
    distance = np.where(distance > 0, distance, distance + (scenery.ring_cells or np.inf))
    speed = np.take_along_axis(cars.speed, leader, axis=1)
    length = (
        scenery.car_cells if cars.length is None else np.take_along_axis(cars.length, leader, 1)
    )
    return np.where(present, distance - length, 0), speed * present
