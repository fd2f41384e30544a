"""Which ring SUMO builds, for a task, the runs among the policies, and a user's fields."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from traffic_gym.baselines import COMMON
from traffic_gym.baselines.network import warn_if_changed
from traffic_gym.core.errors import InputError, refused
from traffic_gym.core.settings import plain
from traffic_gym.engine.making.making import make_task
from traffic_gym.engine.probing.probe import warn_of_faults
from traffic_gym.engine.task.registry import TASKS, Entry, stored_task_name, task_name
from traffic_gym.engine.task.task import Task
from traffic_gym.policies.agent import Agent
from traffic_gym.policies.sources import Kind, kind_of, without_module
from traffic_gym.roads.ring_road.config import FUNCTION, RingRoadConfig
from traffic_gym.roads.ring_road.task import RingRoad, SmallRing
from traffic_gym.storage.files import read_bytes
from traffic_gym.storage.run_folder import RunFolder
from traffic_gym.sumo.ring.config import SumoRoadConfig
from traffic_gym.sumo.ring.task import ENTRY, SumoRoadTask

NONE, STOPPER = "none", "follower-stopper"
_NAMES = (NONE, STOPPER, *COMMON)
_OF_THE_RING = (
    "length",
    "cars",
    "controlled",
    "top_speed",
    "drivers",
    "spread",
    "seconds",
    "warmup",
)


class Chosen(NamedTuple):
    ring: Task[Any]
    note: str = ""  # Why this is not the task's own ring, if it is not.

    def announced(self) -> Task[Any]:
        """The ring, for a caller whose result has no place for the note."""
        if self.note:
            warnings.warn(f"This is {self.note}.", stacklevel=3)
        return self.ring


def choose_ring(
    task: str | None, fields: Mapping[str, Any], policies: Iterable[Any] = ()
) -> Chosen:
    """Without `task`, it is that of the runs among `policies`, or else PaceCar."""
    if task is not None:
        entries = [TASKS[task_name(task)]]
    else:
        entries = [entry for entry in map(_brought_by, policies) if entry] or [TASKS["PaceCar"]]
    first, *others = (_ring_of(entry, fields) for entry in entries)
    if any(other.ring.config != first.ring.config for other in others):
        raise refused("task", "the runs differ in their task or fields. Name the task for all.")
    return first


def _ring_of(entry: Entry, fields: Mapping[str, Any]) -> Chosen:
    if entry.name == "PaceCar":
        return Chosen(make_task(ENTRY, fields))
    own = _portable_config(entry)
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
    return Chosen(make_task(replace(in_sumo, defaults={**taken, "task": entry.name}), given), note)


def _portable_config(entry: Entry) -> RingRoadConfig:
    """The task's own fields, if SUMO can stand in for its road. All others are refused here."""
    if entry.task_class not in (RingRoad, SmallRing):
        raise refused(
            "task",
            f"SUMO cannot stand in for {entry.name}. Use PaceCar, RingRoad, SmallRing or a variant "
            "of the last two. A policy that reads PaceCar's observation needs no task.",
        )
    config: RingRoadConfig = entry.config({})
    if config.model == FUNCTION:
        raise refused("task", f"{entry.name}'s cars follow its driver function; SUMO's cannot.")
    return config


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


def _brought_by(policy: Any) -> Entry | None:
    """A run's task, with the run's fields as defaults. None unless that is in metres."""
    source = policy.policy if isinstance(policy, Agent) else policy
    if not isinstance(source, str | os.PathLike):
        return None
    source = without_module(source)
    folder = RunFolder(Path(source))
    if not folder.holds_run or kind_of(source, _NAMES) is not Kind.FOLDER:
        return None
    run = folder.read()
    try:
        entry = TASKS[stored_task_name(run["env"], run.get("module"))]
    except InputError:
        if "levels" not in run["config"] or "drivers" not in run["config"]:
            return None  # Weights that read PaceCar's columns run without their own task.
        raise InputError(
            f"{source}: its task {run['env']} is not registered. Name the module that does so: "
            f"{run.get('module', 'MODULE')}:{source}"
        ) from None
    if not issubclass(entry.task_class, RingRoad):
        return None
    entry = replace(entry, defaults=plain(run["config"]))
    warn_if_changed(read_bytes(folder.policy_file()), source, make_task(entry, {}))
    return entry
