"""Loading a benchmark suite from TOML: one of the frozen (shipped) suites, or a user's own.

A case is a task with some fields changed. Each belongs to a group; the cases of `main` get
every baseline and metric. The reference is the baseline that scores 0.
"""

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from traffic_gym import baselines, configs
from traffic_gym.baselines.privileged import NONE, privileged_baselines
from traffic_gym.baselines.tuned_here import TUNED_HERE
from traffic_gym.configs.records import forms_of, records
from traffic_gym.core.errors import InputError, choose, prefix_errors, unknown, whole_number
from traffic_gym.engine.factory.tasks import make_task
from traffic_gym.engine.task.registry import TASKS, stored_task_name, task_name
from traffic_gym.engine.task.task import Task
from traffic_gym.evaluation.metrics.safety import SAFETY_METRICS
from traffic_gym.evaluation.metrics.trajectories import TRAJECTORY_METRICS
from traffic_gym.evaluation.scores import UNDISTURBED, undisturbed_reference
from traffic_gym.storage.config_file import with_none
from traffic_gym.storage.files import PathLike, check_format, read_toml, user_path

FORMAT = 1
MAIN, OWN = "main", "own"  # Groups. OWN holds the tasks that a user adds to a suite.
MOST_EPISODES = 10_000
_FROZEN = ("v1", "v2", "robust", "waves", "waves-v2")
_LATER_FROZEN = ("teams",)  # A user's file of such a name is older than the suite, and comes first.
_PREFIX = "traffic_gym-"  # The start of a frozen suite's full name.
_SETTINGS = ("format", "name", "episodes", "seed", "score", MAIN)
# These are settings too, unless they are written as a TOML table.
_SELECTIONS = ("baselines", "metrics", "reference", "specialists")
_EXAMPLE = "such as PaceCar = [{ cars = 12 }, { cars = 16 }]"


class Case(NamedTuple):
    name: str
    task: Task[Any]
    group: str


class Suite(NamedTuple):
    name: str
    episodes: int
    seed: int
    cases: list[Case]
    scores_gain: bool  # True if a score is the relative gain, False if the expert scores 1.
    frozen: str | None  # The shipped suite's short name, such as "v2"; None for a user's.
    baselines: dict[str, list[str]]  # By task. A task that is not listed runs all its baselines.
    metrics: list[str] | None
    reference: str | None
    # Whether an entry's runs that were trained on different fields each play only their own case.
    specialists: bool = False

    def with_episodes(self, episodes: int | None) -> "Suite":
        """Return the suite with another number of episodes, and a name that says so."""
        if episodes is None or episodes == self.episodes:
            return self
        episodes = whole_number("episodes", episodes, 2, MOST_EPISODES)
        return self._replace(name=f"{self.name} (changed episodes)", episodes=episodes)

    def baselines_of(self, task: Task[Any]) -> list[str]:
        own = baselines.names(task)
        # A frozen suite's lists apply to shipped tasks, not to a user's task of the same name.
        keys = [task.name] * (not self.frozen) + [task.entry.road] * bool(task.entry.shipped)
        listed = next((self.baselines[key] for key in keys if key in self.baselines), own)
        wanted = {*listed, self._usual_reference(task)}
        privileged = [
            name for name in privileged_baselines(task) if name in wanted and name not in own
        ]
        others = [name for name in own if wanted & {*forms_of(name)}]
        # "none" moves to the front if it is the reference. Otherwise the order stays.
        names = sorted([*others, *privileged], key=lambda name: name != self.reference == NONE)
        if TUNED_HERE in names:  # Older suites keep the order that they were released with.
            order = [self._usual_reference(task), *listed]
            names.sort(key=lambda name: order.index(name) if name in order else len(order))
        return names

    def reference_of(self, task: Task[Any]) -> str:
        usual = self._usual_reference(task)
        return UNDISTURBED if usual != NONE and undisturbed_reference(task) else usual

    def _usual_reference(self, task: Task[Any]) -> str:
        if self.reference == NONE and NONE in privileged_baselines(task):
            return NONE
        usual = baselines.references(task)
        return self.reference if self.reference in usual else usual[0]

    def reports(self, metric: str, case: Case) -> bool:
        needed = "return", "flow", case.task.headline
        return self.metrics is None or case.group == OWN or metric in (*needed, *self.metrics)

    @property
    def reports_safety(self) -> bool:
        return bool({*SAFETY_METRICS} & {*(self.metrics or ())})

    @property
    def has_legacy_format(self) -> bool:
        """Whether results keep the format that the suite was released with, as for v1 and v2."""
        return self.frozen in ("v1", "v2")


def load_suite(
    tasks: Iterable[str] | None = None, transfer: bool = True, suite: PathLike = "v1"
) -> Suite:
    """Load the cases of `tasks`, or of all. If not `transfer`, skip those that change fields."""
    wanted = list(dict.fromkeys(map(task_name, tasks or ())))  # This imports a task's module.
    path, frozen = _suite_file(suite)
    stored = read_toml(path)
    check_format(path, stored.get("format", FORMAT), FORMAT)
    with prefix_errors(path):
        name, episodes, seed, scores_gain = _settings(stored, path, frozen)
        given = [key for key in _SELECTIONS if not isinstance(stored.get(key, {}), dict)]
        selections = {key: stored.pop(key) for key in given}
        listed = list(_listed_cases(stored))
        chosen = [one for one in listed if not wanted or one[1] in wanted]
        cases = [_make_case(*one) for one in chosen if transfer or one[0] == MAIN]
        cases = [case for case in cases if transfer or _has_defaults(case.task)]
        counts = Counter(case.name for case in cases)
        if twice := [case for case, count in counts.items() if count > 1]:
            raise InputError(f"the case {twice[0]} is listed twice.")
        present = {task for _, task, _ in listed}
        cases += [_make_case(OWN, task, {}) for task in wanted if task not in present]
        if not cases:
            advice = f"Add main, or a table with a line {_EXAMPLE}."
            advice = "These tasks stand only with changed fields." if listed else advice
            raise InputError(f"no case is left to run. {advice}")
        if selections and not frozen:
            _check_selections(selections, [_make_case(*one).task for one in listed])
    rows, metrics, reference, specialists = (selections.get(key) for key in _SELECTIONS)
    names = {task: row["names"] for row in rows or () for task in row["tasks"]}
    selected = names, metrics, reference, bool(specialists)
    return Suite(name, episodes, seed, cases, scores_gain, frozen, *selected)


def _has_defaults(task: Task[Any]) -> bool:
    return bool(task.config == make_task(task.name, {}).config)


def _check_selections(selections: dict[str, Any], tasks: list[Task[Any]]) -> None:
    if (reference := selections.get("reference", "published")) not in ("published", NONE):
        raise unknown("reference", reference, ["published", NONE])
    if not isinstance(specialists := selections.get("specialists", False), bool):
        raise InputError(f"specialists: {specialists!r} is not allowed. Use true or false.")
    for task in (task for task in tasks if reference == NONE and not task.entry.shipped):
        raise InputError(f'reference: {task.name} has no {NONE}. Use "published".')
    measured = [*TRAJECTORY_METRICS, *(metric.name for task in tasks for metric in task.metrics)]
    _check_names("metric", selections.get("metrics", []), ["return", *measured, *SAFETY_METRICS])
    rows, known = selections.get("baselines", []), [n for t in tasks for n in baselines.names(t)]
    for row in rows if isinstance(rows, list) else [rows]:
        if not isinstance(row, dict) or row.keys() != {"tasks", "names"}:
            raise InputError('baselines: use [{ tasks = ["PaceCar"], names = ["tuned"] }, ...].')
        _check_names("task", row["tasks"], list(TASKS))
        known += [name for task in row["tasks"] for name in baselines.names(task)]
        _check_names("baseline", row["names"], [*known, *(n for n in records() if "RULE" not in n)])


def _check_names(kind: str, names: object, known: list[str]) -> None:
    if not isinstance(names, list):
        raise InputError(f"{kind}s: {names!r} is not allowed. Use a list of names.")
    for name in (name for name in names if name not in known):
        raise unknown(kind, name, known)


def _suite_file(suite: PathLike) -> tuple[Path, str | None]:
    word = str(suite).removeprefix(_PREFIX).lower()
    path = user_path(str(suite))
    if word in _LATER_FROZEN and path.is_file():
        warnings.warn(
            f"{suite} is your file of that name here, not the frozen suite.", stacklevel=4
        )
    elif word in (*_FROZEN, *_LATER_FROZEN):
        return configs.FOLDER / f"benchmark-{word}.toml", word
    if isinstance(suite, os.PathLike) or path.suffix or len(path.parts) > 1 or path.is_file():
        return path, None
    raise unknown("suite", suite, [*_FROZEN, *_LATER_FROZEN, "a TOML file"])


def _settings(stored: dict[str, Any], path: Path, frozen: str | None) -> tuple[str, int, int, bool]:
    name = stored.get("name", path.stem)
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"name: {name!r} is not allowed. Use text.")
    if garbled := [text for text in (name, *stored) if "\N{REPLACEMENT CHARACTER}" in text]:
        raise InputError(f"{garbled[0]!r} is in a legacy code page. Save the file as UTF-8.")
    if not frozen and name.lower().startswith(_PREFIX):  # A copy must not pass for a frozen suite.
        name += f" (from {path.name})"
    score = stored.get("score", "expert" if "tasks" in stored else "gain")
    return (
        name,
        whole_number("episodes", stored.get("episodes", 100), 2, MOST_EPISODES),
        whole_number("seed", stored.get("seed", 4 * 10**12), 0),
        choose("score", score, ("gain", "expert")) == "gain",
    )


def _listed_cases(stored: dict[str, Any]) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Yield each case's group, task and fields. In v1, one [tasks] table lists them all."""
    groups = {key: table for key, table in stored.items() if key not in _SETTINGS}
    for key, table in groups.items():
        if not isinstance(table, dict):
            raise unknown("setting", key, [*_SETTINGS, *_SELECTIONS, "a [table] of cases"])
        if key == OWN:
            raise InputError(f"[{OWN}] is kept for tasks that are added to a suite. Rename it.")
    main = stored.get(MAIN, list(groups.get("tasks", ())))
    if isinstance(main, dict):  # Main cases with changed fields are listed as any group's are.
        main, groups = [], {MAIN: main, **groups}
    if not isinstance(main, list) or not all(isinstance(name, str) for name in main):
        raise InputError(f'main: {main!r} is not allowed. Use a list, such as ["PaceCar"].')
    yield from ((MAIN, _task_named(name), {}) for name in main)
    for key, table in groups.items():
        for name, changes in table.items():
            if not isinstance(changes, list) or not all(isinstance(c, dict) for c in changes):
                is_setting = name in _SETTINGS + _SELECTIONS
                where = " Settings must stand above the first table." * is_setting
                raise InputError(f"[{key}] {name}: use a list of tables, {_EXAMPLE}.{where}")
            group = "transfer" if key == "tasks" else key
            yield from ((group, _task_named(name), with_none(fields)) for fields in changes)


def _task_named(name: str) -> str:
    # A suite's file must not cause a module to be imported.
    return stored_task_name(name) if ":" in name else task_name(name)


def _make_case(group: str, task: str, fields: dict[str, Any]) -> Case:
    name = " ".join([task, *(f"{key}={value}" for key, value in fields.items())])
    with prefix_errors(name):
        return Case(name, make_task(task, fields), group)
