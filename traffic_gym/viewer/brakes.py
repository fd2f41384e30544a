"""Making a car brake from outside, between two steps, so that the road's own rules do the rest.

Most roads carry a car's speed from step to step, and there the speed is lowered in the state.
Elsewhere the car is given the action that asks for speed 0.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.task.cars import ABSENT
from traffic_gym.engine.task.units import si_scales
from traffic_gym.viewer.scene import shipped_road

BRAKING_SECONDS = 3
_DECELERATION = 6.0  # m/s^2. A second of it is a whole number of cells on RingRoad's lattices.
_STOPS_AT_ONCE = ("cell_ring", "cell_motorway", "merge")
_KEEPS_SPEED = (*_STOPS_AT_ONCE, "ring_road", "platoon", "convoy")


def why_no_brake(batch: Batch, car: int) -> str | None:
    """Return the reason that the car with this id cannot be made to brake now, if there is one."""
    task, cars = batch.task, batch.cars().row(0)
    road = shipped_road(task)
    if car not in cars.id:
        return f"Car {car} is not on the road."
    if road == "convoy" and car < task.scenery.leaders:
        return "A leader keeps to its drive. Brake a car behind it."
    if road in _KEEPS_SPEED:
        return None
    if task.entry.without_control or task.entry.actor or not task.action_count:
        return f"Cars on {task.name} brake only by asking for speed 0, and here none can do that."
    if cars.controlled[cars.id == car].any():
        return None
    if road != "open_road":
        return f"On {task.name}, only a controlled car can be made to brake."
    if batch.roads.state.slot_taken.all():
        return "A car on this road needs a free slot to brake, and there is none. Raise controlled."
    return None


@contextmanager
def braking(batch: Batch, car: int, actions: Array) -> Iterator[None]:
    """Brake a car in the step that the block takes. This may change `actions` in place."""
    task, state, cars = batch.task, batch.roads.state, batch.cars().row(0)
    road, (column,) = shipped_road(task), np.flatnonzero(cars.id == car)
    if road in _KEEPS_SPEED:
        _, seconds, speed_unit = si_scales(task.scenery)
        loss = np.inf if road in _STOPS_AT_ONCE else _DECELERATION * seconds / speed_unit
        speeds, place = _stored_speed(batch, road, car, int(column))
        speeds[place] = max(speeds[place] - loss, 0)
        yield
    elif (agent := cars.agent[column]) != ABSENT:
        actions[0, agent] -= actions[0, agent] % task.action_parts[-1]
        yield
    else:
        with _lent_slot(state, int(column)) as slot:
            actions[0, slot] = 0
            yield


def _stored_speed(batch: Batch, road: str | None, car: int, column: int) -> tuple[Array, int]:
    """Return a view of the speeds in the road's state, and the car's place in that view."""
    state = batch.roads.state
    if road == "convoy":
        from traffic_gym.roads.convoy.state import ID, SPEED

        return state.vehicles[0, SPEED], int(np.argmax(state.tags[0, ID] == car))
    if road == "merge":
        from traffic_gym.roads.merge.rules import FRONT

        return state.speed[0], FRONT + column
    return state.speed[0] if road == "cell_motorway" else state.speed[0, :, 0], column


@contextmanager
def _lent_slot(state: Any, column: int) -> Iterator[int]:
    """Let a human car of OpenRoad hold the last free slot, and so take an action, in the block."""
    slot, cars, slots = np.flatnonzero(~state.slot_taken[0])[-1], *_holders(state)
    place = np.searchsorted(cars, column)
    _set_holders(state, np.insert(cars, place, column), np.insert(slots, place, slot))
    try:
        yield int(slot)
    finally:  # The car stood still, so it has not left the road and still holds the slot.
        cars, slots = _holders(state)
        _set_holders(state, cars[slots != slot], slots[slots != slot])


def _holders(state: Any) -> tuple[Array, Array]:
    return state.holder_car[0, : state.holders[0]], state.holder_slot[0, : state.holders[0]]


def _set_holders(state: Any, cars: Array, slots: Array) -> None:
    state.holders[0] = count = len(cars)
    state.holder_car[0, :count], state.holder_slot[0, :count] = cars, slots
    state.slot_taken[0] = np.isin(np.arange(state.slot_taken.shape[1]), slots)
