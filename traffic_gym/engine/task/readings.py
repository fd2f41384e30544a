"""Readings: each controlled car's true speed, gap and leader's speed, on a road in SI units."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import kernel
from traffic_gym.engine.task.cars import Cars

# The rows of an array of shape (row, env, agent). CAR_ID is NaN while an agent has no car.
CAR_ID, OWN_SPEED, GAP_AHEAD, SPEED_AHEAD = READINGS = range(4)


def read_from_cars(cars: Cars, gaps: Array, speeds_ahead: Array, out: Array) -> None:
    """Fill `out` with the readings of any road. `cars` may end in padding envs."""
    env, car = np.nonzero(cars.agent[: out.shape[1]] >= 0)
    out[CAR_ID] = np.nan
    for row, values in enumerate((cars.id, cars.speed, gaps, speeds_ahead)):
        out[row, env, cars.agent[env, car]] = values[env, car]


@kernel
def read_on_rings(
    front: Array, speed: Array, driven: Array, ring: float, car_metres: float, out: Array
) -> None:
    """Fill `out` from a ring's (block, car, env) arrays, in which car i + 1 leads car i."""
    _, cars, width = front.shape
    for env in range(out.shape[1]):
        fronts, speeds = front[env // width, :, env % width], speed[env // width, :, env % width]
        for agent, car in enumerate(driven):
            ahead, row = (car + 1) % cars, out[:, env, agent]
            distance = (fronts[ahead] - fronts[car]) % ring if cars > 1 else ring
            row[CAR_ID], row[OWN_SPEED] = car, speeds[car]
            row[GAP_AHEAD], row[SPEED_AHEAD] = distance - car_metres, speeds[ahead]
