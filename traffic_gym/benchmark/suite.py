"""The frozen suite."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from traffic_gym import configs
from traffic_gym.storage.files import read_toml
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.registry import make_task, task_name


class Case(NamedTuple):
    name: str
    task: Task[Any]
    group: str  # "main" or "transfer"


class Suite(NamedTuple):
    name: str
    episodes: int
    seed: int
    cases: list[Case]


def load_suite(tasks: Iterable[str] | None = None, transfer: bool = True) -> Suite:
    stored = read_toml(configs.FOLDER / "benchmark-v1.toml")
    wanted = {task_name(task) for task in tasks or stored["tasks"]}
    names = [name for name in stored["tasks"] if name in wanted]
    cases = [Case(name, make_task(name, {}), "main") for name in names]
    for name in names if transfer else ():
        for fields in stored["tasks"][name]:
            label = " ".join([name, *(f"{key}={value}" for key, value in fields.items())])
            cases.append(Case(label, make_task(name, fields), "transfer"))
    return Suite(stored["name"], stored["episodes"], stored["seed"], cases)
