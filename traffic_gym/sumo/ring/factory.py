"""Which ring SUMO builds, for a task and a user's fields."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from traffic_gym.core.errors import refused
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.probe import warn_of_faults
from traffic_gym.engine.task.registry import Entry
from traffic_gym.engine.task.task import Task
from traffic_gym.roads.ring_road.config import FUNCTION, RingRoadConfig
from traffic_gym.sumo.ring.config import SAME_ON_THE_ROAD, SumoRoadConfig
from traffic_gym.sumo.ring.task import ENTRY, SumoRoadTask

_OF_THE_RING = {*SAME_ON_THE_ROAD, "drivers", "seconds", "warmup"} - {"broadcast"}


def lattice_ring(entry: Entry, fields: Mapping[str, Any]) -> tuple[Task[Any], str]:
    return make_task(ENTRY, fields), ""


def ring_in_metres(entry: Entry, fields: Mapping[str, Any]) -> tuple[Task[Any], str]:
    """The ring, and why it is not the task's own, if it is not."""
    own: RingRoadConfig = entry.config({})
    if own.model == FUNCTION:
        raise refused("task", f"{entry.name}'s cars follow its driver function; SUMO's cannot.")
    warn_of_faults(make_task(entry, {}))
    taken = {**own.model_dump(), "seconds": own.seconds}
    taken, note = {name: taken[name] for name in taken.keys() & SumoRoadConfig.model_fields}, ""
    if own.model != "idm" and not _are_idm(fields.get("drivers")):
        taken = {name: value for name, value in taken.items() if name not in _OF_THE_RING}
        note = f"SumoRing's default ring, as SUMO has no {own.model} drivers"
    given = _in_seconds(fields)
    if own.model != "idm":
        taken.pop("drivers", None)
    if {**taken, **given}.get("top_speed", 0) is None:  # The drivers' own is SumoRing's default.
        taken.pop("top_speed", None)
        given.pop("top_speed", None)
    in_sumo = replace(entry, name=ENTRY.name, source=SumoRoadTask, module=None, base=entry.road)
    return make_task(replace(in_sumo, defaults={**taken, "task": entry.name}), given), note


def _are_idm(drivers: object) -> bool:
    if isinstance(drivers, Mapping):
        return drivers.get("carFollowModel", "IDM") == "IDM"
    return str(drivers).lower() in ("sluggish", "late")


def _in_seconds(fields: Mapping[str, Any]) -> dict[str, Any]:
    """RingRoad's `horizon` is another name for `seconds`."""
    given = dict(fields)
    if "horizon" in given:
        times: dict[str, Any] = {
            name: given.pop(name) for name in ("horizon", "seconds") if name in given
        }
        given["seconds"] = RingRoadConfig.parse(times).seconds
    return given
