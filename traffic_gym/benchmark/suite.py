"""The frozen suites."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from traffic_gym import configs
from traffic_gym.core.errors import choose
from traffic_gym.engine.making import make_task
from traffic_gym.engine.registry import task_name
from traffic_gym.engine.task import Task
from traffic_gym.storage.files import read_toml

MAIN, OWN = "main", "own"  # The second holds the tasks that a user adds to a suite.


class Case(NamedTuple):
    name: str
    task: Task[Any]
    group: str


class Suite(NamedTuple):
    name: str
    episodes: int
    seed: int
    cases: list[Case]
    scores_gain: bool  # Whether a score is the relative gain, or has the expert at 1.


def load_suite(
    tasks: Iterable[str] | None = None, transfer: bool = True, suite: str = "v1"
) -> Suite:
    """The cases of `tasks`, or of all. Without `transfer`, only those at their defaults."""
    version = choose("suite", str(suite).removeprefix("traffic_gym-"), ("v1", "v2"))
    stored = read_toml(configs.FOLDER / f"benchmark-{version}.toml")
    main = stored.get("main") or list(stored["tasks"])
    groups = (
        {"transfer": stored["tasks"]}
        if version == "v1"
        else {g: stored[g] for g in ("wide", "hard")}
    )
    wanted = list(dict.fromkeys(task_name(task) for task in tasks or main))
    cases = [Case(name, make_task(name, {}), MAIN) for name in main if name in wanted]
    for group, changes in groups.items() if transfer else ():
        for name in (name for name in changes if name in wanted):
            for fields in changes[name]:
                label = " ".join([name, *(f"{key}={value}" for key, value in fields.items())])
                cases.append(Case(label, make_task(name, fields), group))
    cases += [Case(name, make_task(name, {}), OWN) for name in wanted if name not in main]
    return Suite(stored["name"], stored["episodes"], stored["seed"], cases, "score" in stored)
