"""From what a user hands in to a list of training runs, each with the tasks it can drive."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from traffic_gym import baselines, policies
from traffic_gym.baselines.network import trained_on
from traffic_gym.errors import InputError
from traffic_gym.tasks.base import Task
from traffic_gym.tasks.registry import TASKS, task_name
from traffic_gym.train.run_folder import RUN_FILE, RunFolder


class Run(NamedTuple):
    label: str
    make: Callable[[Task[Any]], Any]
    tasks: tuple[str, ...] = tuple(TASKS)


def runs_of(sources: Any) -> list[Run]:
    listed = sources if isinstance(sources, list | tuple) else [sources]
    return [run for source in listed for run in _expand(source)]


def _expand(source: Any) -> Iterator[Run]:
    if callable(source):
        yield Run(getattr(source, "__name__", "factory"), partial(policies.call_factory, source))
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"policy: {source!r} is not allowed. Use a function that takes an env and returns a "
            "policy, or a path."
        )
    text, path = os.fspath(source), Path(source)
    offering = tuple(task for task in TASKS if text.lower() in baselines.names(task))
    if offering:
        yield Run(text, partial(policies.load, text), offering)
    elif path.is_dir():  # One run, or a sweep's folder of them.
        inner = [file.parent for file in sorted(path.glob(f"[!.]*/{RUN_FILE}"))]
        for folder in inner or [path]:
            task = task_name(RunFolder(folder).read()["env"])
            yield Run(str(folder), partial(policies.load, str(folder)), (task,))
    elif path.suffix.lower() == ".npz":
        yield Run(text, partial(policies.load, text), (task_name(trained_on(path)),))
    elif path.exists() or ":" in text:
        yield Run(text, partial(policies.load, text))
    else:
        raise InputError(f"policy: {text} is no file, folder, baseline or module:factory.")
