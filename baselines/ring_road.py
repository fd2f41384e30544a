"""RingRoad's drivers left alone, and PaceCar's expert in its units."""

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.view import Rule, View
from traffic_gym.roads.ring_road.task import RingRoad

_ABSORBING_SHARE = 0.4


def rules(task: RingRoad) -> dict[str, Rule]:
    return {"published": _published, **({"expert": _expert} if task.config.broadcast else {})}


def why_missing(name: str, task: RingRoad) -> str | None:
    return "expert needs broadcast=True: it acts on road-wide news." if name == "expert" else None


def _published(view: View) -> Array:
    return np.full(view.shape, view.task.config.levels)


def _expert(view: View) -> Array:
    """Jam absorption: starve the jam of cars until it is gone."""
    config = view.task.config
    stopped = np.rint(view["stopped_share"] * config.cars)
    return np.where(stopped > 0, round(_ABSORBING_SHARE * config.levels), config.levels)
