"""Slots: on an open road each agent is a slot, which passing cars fill one after another."""

import warnings

from traffic_gym.engine.runtime.bare_roads import BareRoads

_TOLERATED = 0.1  # The share of cars that may find no slot: a jam can fill all slots for a while.


class SlotsRanOut(UserWarning):
    """Fewer cars were controlled than the fields ask for."""


def warn_of_shortage(roads: BareRoads) -> None:
    task = roads.task
    if task.agents and task.share_without_slot(roads.state) > _TOLERATED:
        warnings.warn(
            f"controlled: {task.name}'s {task.agents} slots ran out, so over a tenth of the cars "
            "that were to be controlled were not. Raise controlled, and see controlled_share.",
            SlotsRanOut,
            stacklevel=1,
        )
