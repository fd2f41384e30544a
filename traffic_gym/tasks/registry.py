"""The registered tasks. A road's code is imported, and compiled, only when it is used."""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from traffic_gym.core.errors import choose

if TYPE_CHECKING:
    from traffic_gym.tasks.base import Task, TaskConfig


class Entry(NamedTuple):
    road: str  # The package under tasks/, and the module under baselines/.
    task_class: str
    summary: str


TASKS = {
    "PaceCar": Entry("ring", "RingTask", "One car dissolves a phantom jam on a ring"),
    "Bottleneck": Entry("ring", "RingTask", "One car meters traffic into a noisy section"),
    "Cooperative": Entry("ring", "RingTask", "Connected cars keep a dense ring flowing"),
    "Motorway": Entry("motorway", "MotorwayTask", "Autonomous lane-changers among humans"),
    "Platoon": Entry("platoon", "PlatoonTask", "A follower damps its leader's braking"),
    "OpenRoad": Entry("open_road", "OpenRoadTask", "Passing cars smooth an open road"),
}


def env_id(name: str) -> str:
    return f"traffic_gym/{name}-v0"


def task_name(name: str) -> str:
    """The short name for a short name or an id, in any letter case."""
    short = name.rpartition("traffic_gym/")[2] if isinstance(name, str) else name
    for known in TASKS:
        if (
            str(name).lower() == env_id(known).lower()
            or str(short).lower() == f"{known}-v0".lower()
        ):
            return known
    return choose("task", short, TASKS)


def config_class(name: str) -> "type[TaskConfig]":
    module = import_module(f"traffic_gym.tasks.{TASKS[name].road}.config")
    return getattr(module, f"{name}Config")


def make_task(name: str, fields: Mapping[str, Any]) -> "Task[Any]":
    name = task_name(name)
    entry = TASKS[name]
    module = import_module(f"traffic_gym.tasks.{entry.road}.task")
    return getattr(module, entry.task_class)(name, config_class(name).parse(fields))


def with_fields(task: "Task[Any]", fields: Mapping[str, Any]) -> "Task[Any]":
    """The same task with some fields changed."""
    return make_task(task.name, {**task.config.model_dump(), **fields})
