"""Expanding an entry (a user's agent) into its training runs, each with the tasks it fits."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from traffic_gym import baselines
from traffic_gym.baselines.networks.network import compatible_tasks
from traffic_gym.baselines.privileged import privileged_baselines
from traffic_gym.baselines.tuned_file import read_tuned
from traffic_gym.baselines.tuned_here import is_same_road
from traffic_gym.core.errors import InputError, prefix_errors, unknown
from traffic_gym.engine.factory.tasks import make_task, stored_fields
from traffic_gym.engine.task.registry import TASKS, stored_task_name
from traffic_gym.engine.task.task import Task
from traffic_gym.evaluation.grid.runs import runs_in, users_code_in
from traffic_gym.policies.agent import Agent
from traffic_gym.policies.caller import is_torch_module
from traffic_gym.policies.loader import call_factory, load
from traffic_gym.policies.sources import Kind, kind_of, strip_module
from traffic_gym.storage.files import user_path
from traffic_gym.storage.run_folder import POLICY_FILE, RunFolder

# The learners that are stored with a frozen suite, as run folders in SUITE/LEARNER/RUN/.
STORED = Path(baselines.__file__).parent / "learners"


class Run(NamedTuple):
    label: str
    make: Callable[[Task[Any]], Any]
    tasks: tuple[str, ...] | None = None  # None means every task.
    training: dict[str, Any] | None = None  # How it was trained, in words, and for how long.
    users_code: object = None  # The policy's source, or None for a baseline or weights.
    file: Path | None = None  # The file that holds the policy, if one does.
    module: str | None = None  # The user's module, if the source is "module:name".
    record: dict[str, Any] | None = None  # The content of run.json, if the source is a run folder.
    is_specialist: bool = False  # Whether it plays only the fields that it was trained on.

    def drives(self, task: Task[Any]) -> bool:
        trained_on = self.record["config"] if self.record and self.is_specialist else None
        if trained_on and not is_same_road(trained_on, stored_fields(task)):
            return False
        base_task = None if task.entry.observer else task.entry.base
        return self.tasks is None or task.name in self.tasks or base_task in self.tasks


def runs_of(sources: Any, specialists: bool = False) -> list[Run]:
    """Return an entry's runs.

    With `specialists`, if they were trained on different fields of a task, each plays only its own.
    """
    listed = sources if isinstance(sources, list | tuple) else [sources]
    runs = [run for source in listed for run in _expand(source, specialists)]
    records = [run.record for run in runs if run.record and specialists]

    def has_unlike_sibling(own: dict[str, Any] | None) -> bool:
        siblings = (other for other in records if own and other["env"] == own["env"])
        return any(own and not is_same_road(own["config"], other["config"]) for other in siblings)

    return [run._replace(is_specialist=has_unlike_sibling(run.record)) for run in runs]


def stored_learners(suite: str | None) -> dict[str, list[Run]]:
    """Return the runs of each learner that is stored with a frozen suite, by its name in tables."""
    return {
        f"stored-{folder.name}": [
            run._replace(label=Path(run.label).name, is_specialist=True)
            for run in _expand(folder, any_fields=True)
        ]
        for folder in (sorted((STORED / suite).glob("[!.]*/")) if suite else ())
    }


def _expand(source: Any, any_fields: bool) -> Iterator[Run]:
    ready = isinstance(source, Agent) or hasattr(source, "predict") or is_torch_module(source)
    if ready and not isinstance(source, type):
        yield Run(type(source).__name__, partial(load, source), users_code=source)
        return
    if callable(source):
        label = getattr(source, "__name__", "factory")
        yield Run(label, partial(call_factory, source), users_code=source)
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"policy: {source!r} is not allowed. Use a function that takes an env and returns a "
            "policy, or a path."
        )
    source = strip_module(source)
    text, path = os.fspath(source), user_path(source)
    names = {t: _baseline_names(t, path) for t in TASKS} if isinstance(source, str) else {}
    known = dict.fromkeys(name for listed in names.values() for name in listed)
    kind = kind_of(source, known)
    if kind is Kind.BASELINE:
        tasks_with_it = tuple(task for task in names if text.lower() in map(str.lower, names[task]))
        yield Run(text, partial(load, text), tasks_with_it)
    elif kind is Kind.FOLDER:
        for folder, run in runs_in(path, any_fields).items():
            file, training = folder / POLICY_FILE, _training_summary(folder, run)
            tasks = compatible_tasks(file)
            yield Run(str(folder), partial(load, folder), tasks, training, file=file, record=run)
    elif path.suffix.lower() == ".npz":
        yield Run(text, partial(load, path), compatible_tasks(path), file=path)
    elif kind is Kind.TUNED:
        stored = read_tuned(path)
        with prefix_errors(path):
            task = stored_task_name(stored["env"], stored.get("module"))
        yield Run(text, partial(load, path), (task,), users_code=users_code_in(path), file=path)
    elif kind is Kind.FACTORY:
        yield Run(text, partial(load, source), users_code=source, module=text.partition(":")[0])
    elif path.exists():
        yield Run(text, partial(load, source), users_code=users_code_in(source), file=path)
    else:
        raise unknown("policy", text, [*known, "a file", "a folder", "module:factory"])


def _baseline_names(task: str, path: Path) -> list[str]:
    made = make_task(task, {})
    return [*baselines.names(made), *(() if path.exists() else privileged_baselines(made))]


def _training_summary(folder: Path, run: dict[str, Any]) -> dict[str, Any] | None:
    curve, recipe = RunFolder(folder).curve(), run["recipe"]
    start = "an imitation of the expert" if recipe.get("imitation") else "scratch"
    start = Path(run["start_from"]["source"]).name if "start_from" in run else start
    words = f"{recipe['algorithm']}, {recipe['steps'] / 1e6:,g} M steps from {start}"
    return {"recipe": words, "minutes": curve[-1]["seconds"] / 60} if curve else None
