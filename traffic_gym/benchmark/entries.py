"""From what a user hands in to a list of training runs, each with the tasks it can drive."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from traffic_gym import baselines
from traffic_gym.agents.agent import Agent
from traffic_gym.agents.driver import is_torch_module
from traffic_gym.api import policies
from traffic_gym.baselines.network import tasks_driven
from traffic_gym.core.errors import InputError, unknown
from traffic_gym.envs.argument import EnvArgument
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.registry import TASKS
from traffic_gym.train.run_folder import POLICY_FILE, RUN_FILE, RunFolder


class Run(NamedTuple):
    label: str
    make: Callable[[Task[Any]], Any]
    tasks: tuple[str, ...] | None = None  # None is all.
    training: dict[str, Any] | None = None  # Of a run folder: its recipe in words, and its minutes.

    def drives(self, task: Task[Any]) -> bool:
        alike = None if task.entry.observer else task.entry.base
        return self.tasks is None or task.name in self.tasks or alike in self.tasks


def runs_of(sources: Any) -> list[Run]:
    listed = sources if isinstance(sources, list | tuple) else [sources]
    return [run for source in listed for run in _expand(source)]


def _expand(source: Any) -> Iterator[Run]:
    ready = isinstance(source, Agent) or hasattr(source, "predict") or is_torch_module(source)
    if ready and not isinstance(source, type):
        yield Run(type(source).__name__, lambda task: policies.resolve(source, EnvArgument(task)))
        return
    if callable(source):
        yield Run(getattr(source, "__name__", "factory"), partial(policies.call_factory, source))
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"policy: {source!r} is not allowed. Use a function that takes an env and returns a "
            "policy, or a path."
        )
    text, path = os.fspath(source), Path(source)
    names = {task: baselines.names(task) for task in TASKS} if isinstance(source, str) else {}
    offering = tuple(task for task in names if text.lower() in map(str.lower, names[task]))
    if offering and not policies.names_a_folder(text):
        yield Run(text, partial(policies.load, text), offering)
    elif path.is_dir():
        yield from _runs_in(path)
    elif path.suffix.lower() == ".npz":
        yield Run(text, partial(policies.load, path), tasks_driven(path))
    elif path.exists() or ":" in text:
        yield Run(text, partial(policies.load, source))
    else:
        known = dict.fromkeys(name for listed in names.values() for name in listed)
        raise unknown("policy", text, [*known, "a file", "a folder", "module:factory"])


def _runs_in(path: Path) -> Iterator[Run]:
    """One run, or a sweep's folder of runs that differ only in task and seed."""
    settings: dict[str, tuple[Path, dict[str, Any]]] = {}
    seen = set()
    for folder in [file.parent for file in sorted(path.glob(f"[!.]*/{RUN_FILE}"))] or [path]:
        run = RunFolder(folder).read()
        start = run.get("start_from", {}).get("sha256")
        task, own = run["env"], {**run["config"], **run["recipe"], "start_from": start}
        if not run["finished"]:
            raise InputError(f"{folder}: the run has not finished. Resume it, or give its weights.")
        first, shared = settings.setdefault(task, (folder, own))
        if odd := [key for key in own | shared if own.get(key) != shared.get(key)]:
            raise InputError(
                f"{first} and {folder} differ in {odd[0]}, so they are not runs of one agent. "
                "List each agent's runs under a name of its own."
            )
        if (task, run["seed"]) not in seen:  # The same seed again is the same run.
            seen.add((task, run["seed"]))
            yield Run(
                str(folder),
                partial(policies.load, folder),
                tasks_driven(folder / POLICY_FILE),
                _training(folder, run),
            )


def _training(folder: Path, run: dict[str, Any]) -> dict[str, Any] | None:
    curve, recipe = RunFolder(folder).curve(), run["recipe"]
    start = "an imitation of the expert" if recipe.get("imitation") else "scratch"
    start = Path(run["start_from"]["source"]).name if "start_from" in run else start
    words = f"{recipe['algorithm']}, {recipe['steps'] / 1e6:,g} M steps from {start}"
    return {"recipe": words, "minutes": curve[-1]["seconds"] / 60} if curve else None
