"""Choosing the road that SUMO builds, from a task, the policies' own tasks and a user's fields."""

import os
import pkgutil
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from traffic_gym.baselines.networks.network import warn_if_changed
from traffic_gym.baselines.tuned_file import read_tuned
from traffic_gym.catalog import CATALOG
from traffic_gym.configs.records import records
from traffic_gym.core.errors import InputError, prefix_errors, refused
from traffic_gym.core.settings import plain
from traffic_gym.core.table_fields import is_stored_file
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.task.registry import TASKS, Entry, stored_task_name, task_name
from traffic_gym.engine.task.task import Task
from traffic_gym.policies.agent import Agent
from traffic_gym.policies.sources import Kind, kind_of, strip_module
from traffic_gym.storage.files import read_bytes, user_path
from traffic_gym.storage.run_folder import RunFolder

NONE, STOPPER = "none", "follower-stopper"
_POLICY_NAMES = (NONE, STOPPER, *(name for name, record in records().items() if record.common))
_PACE_CAR = "PaceCar"  # The default task. SUMO cannot run variants of it.


class RoadChoice(NamedTuple):
    road: Task[Any]
    note: str = ""  # If another ring stands in for the task's own, this says which and why.

    def road_after_warning(self) -> Task[Any]:
        """Return the road and issue the note as a warning, for results that cannot carry notes."""
        if self.note:
            warnings.warn(f"This is {self.note}.", stacklevel=3)
        return self.road


def choose_road(
    task: str | None, fields: Mapping[str, Any], policies: Iterable[Any] = ()
) -> RoadChoice:
    """Build the road for `task`. By default it is the policies' own task, or else PaceCar."""
    if task is not None:
        entries = [TASKS[task_name(task)]]
    else:
        entries = [e for policy in policies if (e := _task_of_policy(policy, fields))] or [
            TASKS[_PACE_CAR]
        ]
    first, *others = (_build_road(entry, fields) for entry in entries)
    if any(other.road.config != first.road.config for other in others):
        raise refused("task", "the runs differ in their task or fields. Name the task for all.")
    return first


def _build_road(entry: Entry, fields: Mapping[str, Any]) -> RoadChoice:
    if entry.name != _PACE_CAR and not _is_in_metres(entry):
        others = ", ".join(row.name for row in CATALOG if row.in_sumo and row.name != _PACE_CAR)
        raise refused(
            "task",
            f"SUMO cannot stand in for {entry.name}. Use {_PACE_CAR}; or {others} or a variant of "
            f"those. A policy that reads {_PACE_CAR}'s columns needs no task.",
        )
    assert entry.shipped
    build = pkgutil.resolve_name(f"traffic_gym.sumo.{entry.shipped.in_sumo}")
    return RoadChoice(*build(entry, fields))


def _is_in_metres(entry: Entry) -> bool:
    """Whether SUMO can run this task and its lengths are in metres. PaceCar's are in cells."""
    return bool(entry.shipped and entry.shipped.in_sumo) and entry.road != _PACE_CAR


def _task_of_policy(policy: Any, fields: Mapping[str, Any]) -> Entry | None:
    """Return the task, with its fields, that a policy was trained or tuned on, if in metres."""
    source = policy.policy if isinstance(policy, Agent) else policy
    if not isinstance(source, str | os.PathLike):
        return None
    source = strip_module(source)
    if kind_of(source, _POLICY_NAMES) is Kind.TUNED:
        return _task_of_tuned_rule(user_path(source))
    folder = RunFolder(user_path(source))
    if not folder.holds_run or kind_of(source, _POLICY_NAMES) is not Kind.FOLDER:
        return None
    run = folder.read()
    try:
        entry = TASKS[stored_task_name(run["env"], run.get("module"))]
    except InputError:
        if "drivers" not in run["config"] or not {"levels", "drive"} & run["config"].keys():
            return None  # Weights that read PaceCar's columns run without their own task.
        raise InputError(
            f"{source}: its task {run['env']} is not registered. Name the module that does so: "
            f"{run.get('module', 'MODULE')}:{source}"
        ) from None
    if not _is_in_metres(entry):
        return None
    entry = replace(entry, defaults=plain(run["config"]))
    if entry.by_user:
        # The run's own files may have moved, so those that the user names stand in for them.
        files = {name for name, value in run["config"].items() if is_stored_file(value)}
        given = {name: v for name, v in fields.items() if name.partition("_")[0] in files}
        warn_if_changed(read_bytes(folder.policy_file()), source, make_task(entry, given))
    return entry


def _task_of_tuned_rule(path: Path) -> Entry | None:
    stored = read_tuned(path)
    with prefix_errors(path):
        entry = TASKS[stored_task_name(stored["env"], stored.get("module"))]
    in_metres = _is_in_metres(entry)
    return replace(entry, defaults=plain(stored.get("config", {}))) if in_metres else None
