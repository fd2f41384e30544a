"""Slots: on an open road each agent is a slot, which passing cars fill one after another."""

import warnings

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.runtime.bare_roads import BareRoads
from traffic_gym.engine.task.cars import ABSENT

_TOLERATED = 0.1  # The share of cars that may find no slot: a jam can fill all slots for a while.


class SlotsRanOut(UserWarning):
    """Fewer cars were controlled than the fields ask for."""


def cars_in_slots(roads: BareRoads) -> Array:
    """Return the id of the car in each slot, or -1, as (env, agent)."""
    cars, ids = roads.cars(), np.full(roads.no_actions.shape[:2], ABSENT)
    env, car = np.nonzero(cars.agent != ABSENT)
    ids[env, cars.agent[env, car]] = cars.id[env, car]
    return ids


def warn_of_shortage(roads: BareRoads) -> None:
    task = roads.task
    if task.agents and task.share_without_slot(roads.state) > _TOLERATED:
        warnings.warn(
            f"controlled: {task.name}'s {task.agents} slots ran out, so over a tenth of the cars "
            "that were to be controlled were not. Raise controlled, and see controlled_share.",
            SlotsRanOut,
            stacklevel=1,
        )
