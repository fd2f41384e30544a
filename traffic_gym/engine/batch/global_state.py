"""The global state, which a centralised critic takes: five numbers for every car of a road."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.compiler.jit import f32, inlined, kernel, u64
from traffic_gym.engine.runtime.bare_roads import BareRoads
from traffic_gym.engine.task.cars import ABSENT, columns_by_agent

STATE_COLUMNS = 5
_PRESENT, _POSITION, _SPEED, _LANE, _CONTROLLED = range(STATE_COLUMNS)


def global_state(roads: BareRoads, max_cars: int | None = None) -> Array:
    """Return each road's state as one row in [-1, 1], padded with zeros to `max_cars` cars."""
    scenery = roads.task.scenery
    position, speed, lane, driven, present = _car_arrays(roads)
    cars = position.shape[1]
    if max_cars is not None and cars > max_cars:
        raise InputError(
            f"state() has room for the {max_cars} cars that this env was made with, not "
            f"{cars}. Make it with the most cars that a reset will ask for."
        )
    if scenery.length is None:  # An endless lane: scale to the platoon's extent.
        counted = True if present is None else present | ~present.any(axis=1, keepdims=True)
        position = position - np.where(counted, position, np.inf).min(axis=1, keepdims=True)
        extent = np.where(counted, position, 0).max(axis=1, keepdims=True)
        position = position / np.where(extent > 0, extent, 1)
    ranges = float(scenery.length or 1), float(scenery.top_speed), max(scenery.lanes - 1.0, 1.0)
    state = np.empty((roads.size, max_cars or cars, STATE_COLUMNS), np.float32)
    state[:, cars:] = 0
    position, speed, lane = map(np.ascontiguousarray, (position, speed, lane))
    _write(position, speed, lane, driven, ranges, state)
    if present is not None:
        state[:, :cars][~present] = 0
    return state.reshape(roads.size, -1)


def _car_arrays(roads: BareRoads) -> tuple[Array, Array, Array, Array, Array | None]:
    """Return the cars' positions, speeds and lanes, the agents' columns, and which cars exist."""
    task = roads.task
    needed = {"position", "speed", "lane"} if task.scenery.lanes > 1 else {"position", "speed"}
    if task.has_slots or not needed <= set(task.car_arrays):
        cars = roads.cars()
        driven = columns_by_agent(cars.agent, task.agents)
        return cars.position, cars.speed, cars.lane, driven, cars.id != ABSENT
    # This is quicker than `cars()`. On a closed road all cars exist, and an id is a column.
    views = {name: task.by_env(getattr(roads.state, name))[: roads.size] for name in needed}
    lane = views["lane"] if "lane" in needed else np.zeros(views["speed"].shape, np.int8)
    return views["position"], views["speed"], lane, roads.car_ids(), None


@kernel
def _write(
    position: Array,
    speed: Array,
    lane: Array,
    driven: Array,
    ranges: tuple[float, float, float],
    state: Array,
) -> None:
    length, top_speed, last_lane = ranges
    for road in range(len(state)):
        numbers = state[road].reshape(state[road].size)
        positions, speeds, lanes = position[road], speed[road], lane[road]
        for car in range(len(positions)):
            first = STATE_COLUMNS * car
            numbers[u64(first + _PRESENT)] = 1
            numbers[u64(first + _POSITION)] = _scaled(positions[car], length)
            numbers[u64(first + _SPEED)] = _scaled(speeds[car], top_speed)
            numbers[u64(first + _LANE)] = _scaled(lanes[car], last_lane)
            numbers[u64(first + _CONTROLLED)] = -1
        for car in driven[road]:
            if car != ABSENT:
                numbers[u64(STATE_COLUMNS * car + _CONTROLLED)] = 1


@inlined
def _scaled(value: float, highest: float) -> float:
    """Scale to [-1, 1]. The compiler moves the slow division out of the caller's loop."""
    return min(max(f32((2.0 * value - highest) * (1 / highest)), f32(-1)), f32(1))
