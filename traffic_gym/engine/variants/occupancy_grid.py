"""The occupancy grid round each controlled car."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.limits import MAX_BATCH_BYTES, check_size
from traffic_gym.engine.compiler.jit import kernel
from traffic_gym.engine.task.cars import ABSENT, Cars, Scenery

OCCUPANCY, SPEED = range(2)


def occupancy_grid(
    scenery: Scenery, cars: Cars, agent_car: Array, ahead: int, behind: int
) -> Array:
    shape = (*agent_car.shape, 2, scenery.lanes, behind + 1 + ahead)
    check_size("The grid", 4 * int(np.prod(shape)), MAX_BATCH_BYTES, "Lower ahead or behind.")
    grid = np.zeros(shape, np.float32)
    lane = np.where(cars.id == ABSENT, ABSENT, cars.lane)
    parts = np.floor(cars.position), lane, agent_car, cars.lengths(scenery)
    position, lane, agent_car, length = (np.array(part, np.int64, order="C") for part in parts)
    share = np.array(cars.speed / scenery.top_speed, np.float32, order="C")
    _fill(position, lane, agent_car, share, round(scenery.ring_cells), length, behind, grid)
    return grid


@kernel
def _fill(
    position: Array,
    lane: Array,
    agent_car: Array,
    speed: Array,
    ring_cells: int,
    length: Array,
    behind: int,
    grid: Array,
) -> None:
    for env in range(len(grid)):
        for agent in range(grid.shape[1]):
            own = agent_car[env, agent]
            for car in range(position.shape[1] if own != ABSENT else 0):
                column = position[env, car] - position[env, own] + behind
                on_road = 0 <= lane[env, car] < grid.shape[3]
                for cell in range(length[env, car] if on_road else 0):
                    _mark(
                        grid[env, agent], lane[env, car], column - cell, speed[env, car], ring_cells
                    )


@kernel
def _mark(view: Array, lane: int, column: int, speed: float, ring_cells: int) -> None:
    """Mark one occupied cell, more than once if the view is longer than its ring."""
    width = view.shape[2]
    if ring_cells:
        column %= ring_cells
    while 0 <= column < width:
        view[OCCUPANCY, lane, column], view[SPEED, lane, column] = 1, speed
        column += ring_cells or width
