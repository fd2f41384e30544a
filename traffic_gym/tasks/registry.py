"""The registered tasks. A road's code is imported, and compiled, only when it is used."""

import pickle
import pkgutil
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any

from traffic_gym.core.errors import InputError, choose
from traffic_gym.core.importing import import_users_module
from traffic_gym.tasks.base import COMMON_METRICS, Task
from traffic_gym.tasks.batch import probe_observation
from traffic_gym.tasks.config import TaskConfig
from traffic_gym.tasks.variants import Change

_ID = re.compile(r"(?:traffic_gym/)?(.*?)(?:-v0)?", re.IGNORECASE | re.DOTALL)


@dataclass(frozen=True, eq=False)
class Entry:
    """All that `register` was told. A variant also has what its base was told."""

    name: str
    source: "type[Task[Any]] | str"  # The class, or "module:Class" to import it when needed.
    module: str | None = None  # The user's module whose import registers it.
    base: str | None = None  # The task at the bottom of a variant.
    defaults: Mapping[str, Any] = field(default_factory=dict)
    changes: tuple[Change, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # Users' functions are often lambdas, which pickle does not take.

        return _unpickled, (cloudpickle.dumps(vars(self)),)

    @property
    def task_class(self) -> type[Task[Any]]:
        return pkgutil.resolve_name(self.source) if isinstance(self.source, str) else self.source

    @property
    def summary(self) -> str:
        if self.base and self.name in TASKS:
            return f"A variant of {self.base}"
        return (self.task_class.__doc__ or "").strip().partition("\n")[0].removesuffix(".")

    @property
    def address(self) -> str:
        """The name by which another process finds the task."""
        return f"{self.module}:{self.name}" if self.module else self.name

    @property
    def observer(self) -> str | None:
        """The variant whose observation this task has, if not the road's own."""
        return next((c.name for c in reversed(self.changes) if c.observation), None)

    @property
    def has_own_reward(self) -> bool:
        return any(change.reward for change in self.changes)

    def config(self, fields: Mapping[str, Any]) -> TaskConfig:
        return self.task_class.config_class.parse({**self.defaults, **fields})

    def make(self, fields: Mapping[str, Any]) -> Task[Any]:
        task = self.task_class(self.config(fields))
        _check_described(task)
        task.entry, task.observation_shape = self, (len(task.features),)
        if self.observer and task.agents:
            task.observation_shape = probe_observation(task)
        return task


def _unpickled(parts: bytes) -> Entry:
    return Entry(**pickle.loads(parts))


def _check_described(task: Task[Any]) -> None:
    needed, name = ("agents", "features", "action_parts", "scenery", "setup"), type(task).__name__
    if missing := [part for part in needed if not hasattr(task, part)]:
        raise InputError(f"{name} does not set {', '.join(missing)}. See help(kit.Task).")
    if not isinstance(task.agents, Integral):
        raise InputError(f"{name}.agents is {task.agents!r}. Use a number, such as config.agents.")
    if isinstance(task.recipes, Mapping | str | Path):
        raise InputError(f"{name}.recipes must be a list of recipes, the default first.")
    if not task.features or any(feature.high <= feature.low for feature in task.features):
        raise InputError(f"{name} needs at least one feature, each with its high above its low.")
    if task.metrics[: len(COMMON_METRICS)] != COMMON_METRICS:
        raise InputError(f"{name}.metrics must start with kit.COMMON_METRICS.")
    choose(f"{name}.headline", task.headline, ["reward", *(m.name for m in task.metrics)])


TASKS: dict[str, Entry] = {}


def env_id(name: str) -> str:
    return f"traffic_gym/{name}-v0"


def _short(name: object) -> str:
    return _ID.fullmatch(str(name))[1]  # type: ignore[index]


def task_name(name: str) -> str:
    """The short name for a name, an id or `module:Name`, in any letter case."""
    module, _, spelt = str(name).rpartition(":")
    if module:
        import_users_module(module, f"task {name}")
    return choose("task", _short(spelt), TASKS)


def stored_task_name(env: object, module: object = None) -> str:
    """The task that a file names. Files are data: this never imports what they say."""
    short = _short(str(env).rpartition(":")[2])
    if known := [name for name in TASKS if name.lower() == short.lower()]:
        return known[0]
    module = module or str(env).rpartition(":")[0]
    what = f"Import {module}" if module else "Import the module that registers it"
    raise InputError(
        f"the task {short} is not registered. {what} first; on the command line, name the task "
        f"as {module or 'MODULE'}:{short}."
    )


def config_class(name: str) -> type[TaskConfig]:
    return TASKS[name].task_class.config_class


def make_task(name: str, fields: Mapping[str, Any]) -> Task[Any]:
    return TASKS[task_name(name)].make(fields)


def with_fields(task: Task[Any], fields: Mapping[str, Any]) -> Task[Any]:
    """The same task with some fields changed."""
    return task.entry.make({**task.config.model_dump(), **fields}) if fields else task
