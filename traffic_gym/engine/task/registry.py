"""The registered tasks: roads, and variants that add users' functions to a base task.

A road's code is imported, and compiled, only when it is used.
"""

import pickle
import pkgutil
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from traffic_gym.core.errors import InputError, choose
from traffic_gym.core.overlay import merge_fields
from traffic_gym.core.user_modules import import_users_module
from traffic_gym.engine.task.features import ActionKind

_ID = re.compile(r"(?:traffic_gym/)?(.*?)(?:-v([0-9]{1,9}))?", re.IGNORECASE | re.DOTALL)
Function = Callable[[Any], Any]
TASKS: dict[str, "Entry"] = {}


@dataclass(frozen=True, eq=False)
class Change:
    """The functions that one variant adds to its base task. Each takes a `Traffic`."""

    name: str
    reward: Function | None = None
    observation: Function | None = None
    action: Callable[[Any, Any], Any] | None = None
    action_kind: ActionKind | None = None  # What `action` takes, if not the base task's kind.
    driver: Function | None = None
    # How many config values (a policy's context) end the observation. They get no sensor noise.
    told: int = 0
    # found["terms"] maps each named term that `reward` returns to whether it is per car. It is
    # filled in when the task is first built, by calling a copy of the function once.
    found: dict[str, dict[str, bool]] = field(default_factory=dict)

    @property
    def functions(self) -> list[Callable[..., Any]]:
        return [f for f in (self.reward, self.observation, self.action, self.driver) if f]


class Shipped(Protocol):
    """What `traffic_gym.catalog`, the table of the package's own roads, knows about one road."""

    @property
    def in_sumo(self) -> str | None:
        """The "module:function" within `sumo/` that builds the road in SUMO, if there is one."""

    @property
    def against_none(self) -> bool:
        """Whether scores are by default compared with those of the road without control."""

    def baselines(self, task: Any) -> Mapping[str, Any]: ...

    def planners(self) -> Mapping[str, Any]: ...

    def why_missing(self, baseline: str, task: Any) -> str | None: ...

    def ceiling(self, task: Any) -> Any: ...

    def recipes(self, task: Any) -> Sequence[Path]: ...


@dataclass(frozen=True, eq=False)
class Entry:
    """A registered task: the arguments of `register`. A variant also holds its base task's."""

    name: str
    source: type | str  # The class, or "module:Class" to import it when needed.
    module: str | None = None  # The user's module whose import registers it.
    base: str | None = None  # For a variant, the road that it is ultimately built on.
    defaults: Mapping[str, Any] = field(default_factory=dict)
    changes: tuple[Change, ...] = ()
    shipped: Shipped | None = None
    by_user: bool = False  # Whether it came through `register`.
    without_control: bool = False  # Whether the road's own driver model drives the controlled cars.

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # Users' functions are often lambdas, which pickle does not take.

        return _unpickled, (cloudpickle.dumps(vars(self)),)

    @property
    def task_class(self) -> Any:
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
    def road(self) -> str:
        """The name of the underlying road: the task itself, unless it is a variant."""
        return self.base or self.name

    @property
    def observer(self) -> str | None:
        """The name of the last variant that replaces the observation, or None if none does."""
        return next((c.name for c in reversed(self.changes) if c.observation), None)

    @property
    def actor(self) -> str | None:
        """The name of the last variant with an `action` function, or None if none has one."""
        return next((c.name for c in reversed(self.changes) if c.action), None)

    @property
    def reward_change(self) -> Change | None:
        """The change whose reward function this task uses, or None for the road's own reward."""
        return next((c for c in reversed(self.changes) if c.reward), None)

    @property
    def driver(self) -> Function | None:
        """The user's driving rule for all cars, if any."""
        return next((c.driver for c in reversed(self.changes) if c.driver), None)

    @property
    def reward_terms(self) -> dict[str, bool]:
        """The names of the reward function's terms, and whether each is per car."""
        return self.reward_change.found.get("terms", {}) if self.reward_change else {}

    @property
    def has_users_code(self) -> bool:
        return bool(self.changes) or (self.by_user and not self.shipped)

    def config(self, fields: Mapping[str, Any]) -> Any:
        kind = self.task_class.config_class
        return kind.parse(merge_fields(kind, self.defaults, fields))


def _unpickled(parts: bytes) -> Entry:
    return Entry(**pickle.loads(parts))


def env_id(name: str) -> str:
    bare, version = name_and_version(name)
    return f"traffic_gym/{bare}-v{version}"


def short_name(name: object) -> str:
    """Return a name's key in `TASKS`. Version 0 has no suffix, so a bare name always means v0."""
    bare, version = name_and_version(name)
    return f"{bare}-v{version}" if version else bare


def name_and_version(name: object) -> tuple[str, int]:
    bare, version = _ID.fullmatch(str(name)).groups()  # type: ignore[union-attr]
    return bare, int(version or 0)


def task_name(name: str) -> str:
    """Resolve a name, an id or `module:Name`, in any letter case, to its key in `TASKS`."""
    module, _, spelt = str(name).rpartition(":")
    if module:
        import_users_module(module, f"task {name}")
    return choose("task", short_name(spelt), TASKS)


def stored_task_name(env: object, module: object = None) -> str:
    """Resolve the task that a file names. Files are data, so this never imports their module."""
    short = short_name(str(env).rpartition(":")[2])
    known = [name for name in TASKS if name.lower() == short.lower()]
    # A file that names a module means a user's task, never a built-in task of the same name.
    if known and (TASKS[known[0]].by_user or not module):
        return known[0]
    module = module or str(env).rpartition(":")[0]
    what = f"Import {module}" if module else "Import the module that registers it"
    raise InputError(
        f"the task {short} is not registered. {what} first; on the command line, name the task "
        f"as {module or 'MODULE'}:{short}."
    )
