"""Building the SUMO ring for a task and a user's fields. `catalog.py` names these functions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from traffic_gym.core.errors import refused
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.probe import warn_of_faults
from traffic_gym.engine.task.registry import Entry
from traffic_gym.engine.task.task import Task
from traffic_gym.roads.ring_road.config import FUNCTION, RingRoadConfig
from traffic_gym.sumo.ring.config import RING_ROAD_FIELDS, SumoRoadConfig
from traffic_gym.sumo.ring.task import ENTRY, SumoRoadTask

_LAYOUT_FIELDS = {*RING_ROAD_FIELDS, "drivers", "seconds", "warmup"} - {"broadcast"}


def lattice_ring(entry: Entry, fields: Mapping[str, Any]) -> tuple[Task[Any], str]:
    return make_task(ENTRY, fields), ""


def ring_in_metres(entry: Entry, fields: Mapping[str, Any]) -> tuple[Task[Any], str]:
    """Build a ring like the task's own. Also return a note if the default ring stands in."""
    task_config: RingRoadConfig = entry.config({})
    if task_config.model == FUNCTION:
        raise refused("task", f"{entry.name}'s cars follow its driver function; SUMO's cannot.")
    warn_of_faults(make_task(entry, {}))
    inherited = {**task_config.model_dump(), "seconds": task_config.seconds}
    inherited, note = {n: inherited[n] for n in inherited.keys() & SumoRoadConfig.model_fields}, ""
    if task_config.model != "idm" and not _are_idm(fields.get("drivers")):
        inherited = {name: value for name, value in inherited.items() if name not in _LAYOUT_FIELDS}
        note = f"SumoRing's default ring, as SUMO has no {task_config.model} drivers"
    given = _in_seconds(fields)
    if task_config.model != "idm":
        inherited.pop("drivers", None)
    if {**inherited, **given}.get("top_speed", 0) is None:  # Use SumoRing's default.
        inherited.pop("top_speed", None)
        given.pop("top_speed", None)
    in_sumo = replace(entry, name=ENTRY.name, source=SumoRoadTask, module=None, base=entry.road)
    return make_task(replace(in_sumo, defaults={**inherited, "task": entry.name}), given), note


def _are_idm(drivers: object) -> bool:
    if isinstance(drivers, Mapping):
        return drivers.get("carFollowModel", "IDM") == "IDM"
    return str(drivers).lower() in ("sluggish", "late")


def _in_seconds(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Return `fields` with RingRoad's `horizon` converted to `seconds`."""
    given = dict(fields)
    if "horizon" in given:
        times: Any = {name: given.pop(name) for name in ("horizon", "seconds") if name in given}
        given["seconds"] = RingRoadConfig.parse(times).seconds
    return given
