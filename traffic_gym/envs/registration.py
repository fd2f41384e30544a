"""`register`, which checks and adds a user's road or a variant of a task."""

import re
import warnings
from dataclasses import replace
from typing import Any

from gymnasium.spaces import Box, Discrete, Space

from traffic_gym import guards
from traffic_gym.core.errors import InputError
from traffic_gym.core.overlay import merge_fields
from traffic_gym.core.settings import plain
from traffic_gym.core.table_fields import expand_dotted_fields, field_of, warn_of_reset_entries
from traffic_gym.engine.task.config import FieldValue
from traffic_gym.engine.task.features import MOST_NUMBERS, ActionKind
from traffic_gym.engine.task.registry import (
    TASKS,
    Change,
    Entry,
    name_and_version,
    short_name,
    task_name,
)
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.variants.functions import ActionFunction, RewardFunction, TrafficFunction
from traffic_gym.envs.ids import register_entry, taken_id

# No field may have these names: functions that take fields as keywords use them too.
_RESERVED_FIELDS = """autoreset_mode densities env episodes hold interleave max_episode_steps
num_envs on_progress options out overwrite policy recipe render_mode resume reward rows seed
start_from task threads"""
# The first releases' task names are reserved. A user's task may replace any later shipped task.
_RESERVED_TASK_NAMES = "bottleneck cooperative merge motorway openroad pacecar platoon sumoring"
_NOT_GIVEN: Any = object()


def register(
    name: str,
    *,
    task: type[Task[Any]] | str | None = None,
    base: str | None = None,
    reward: RewardFunction | None = None,
    observation: TrafficFunction | None = None,
    action: ActionFunction | FieldValue = _NOT_GIVEN,
    action_space: Space[Any] | FieldValue = _NOT_GIVEN,
    driver: TrafficFunction | FieldValue = _NOT_GIVEN,
    **fields: FieldValue,
) -> None:
    """Add a task: a road of your own, or a variant of a registered one.

    The name then works wherever a shipped one does, and has the id `traffic_gym/NAME-v0`. In
    another process, and on the command line, it is `MODULE:NAME`.

    Args:
        name: Letters, digits, `_` and `-`. The bare name is version 0, and `NAME-v1` adds a
            version without replacing it. If you have already registered this name and version, in
            any letter case, that task is replaced, with a warning.
        task: A subclass of `kit.Road` or `kit.Task`, or "module:Class" to import it when needed.
        base: In place of `task`, the task to vary.
        reward: A function from a `Traffic` (the state of all envs) to each env's reward, or to a
            dict of named terms that add up to it. Each has the shape (env,) or (env, agent).
        observation: A function from a `Traffic` to (env, agent, ...), within [-1, 1].
        action: A function from a `Traffic` and (env, agent) actions to the base task's actions.
        action_space: One car's input to `action`: `Discrete(n)`, or `Box(-1, 1, (n,))`.
            With n above 1, `action` gets (env, agent, n).
        driver: On RingRoad, a function from a `Traffic` to every car's next speed in m/s.
        **fields: New defaults for config fields. If the road has a field called `action`,
            `action_space` or `driver`, that argument sets the field.

    Example:
        def near(traffic):
            return traffic.grid(ahead=20, behind=5)

        traffic_gym.register("Near", base="PaceCar", observation=near, cars=16)
    """
    name = _checked_name(name)
    if (task is None) == (base is None):
        raise InputError("register needs one of task (a road's class) and base (a task's name).")
    parent = TASKS[task_name(base)] if base is not None else Entry(name, _checked_source(task))
    parts: dict[str, Any] = {"reward": reward, "observation": observation}
    optional: dict[str, Any] = {"action": action, "action_space": action_space, "driver": driver}
    for part, value in optional.items():
        if value is not _NOT_GIVEN:
            is_field = part in getattr(_config_class(parent), "model_fields", ())
            (fields if is_field else parts)[part] = value
    change = _checked_change(name, **parts)
    changes = (change,) if change.functions else ()
    if change.driver:
        fields = _with_driver_fields(parent, fields)
    config_class = _config_class(parent) if fields else None
    entry = replace(
        parent,
        name=name,
        module=guards.calling_module(),
        by_user=True,
        base=parent.base or (parent.name if base else None),
        defaults=expand_dotted_fields(
            config_class, merge_fields(config_class, parent.defaults, plain(fields))
        ),
        changes=parent.changes + changes,
    )
    if fields or not isinstance(task, str):
        _check_fields(entry)
    warn_of_reset_entries(config_class, parent.defaults, fields)
    shipped = [known.lower() for known, old in TASKS.items() if not old.by_user]
    if taken_id(name) is not None and name.lower() not in shipped:
        warnings.warn(f"{name} is registered again: the new task replaces the old.", stacklevel=2)
    register_entry(entry)


def _config_class(entry: Entry) -> Any:
    return getattr(entry.task_class, "config_class", None)


def _checked_change(name: str, action_space: Any = None, **functions: Any) -> Change:
    for part, function in functions.items():
        if function is not None and not callable(function):
            raise InputError(f"{part}: {function!r} is not allowed. Use a function of the traffic.")
    if action_space is None:
        return Change(name, **functions)
    if not functions.get("action"):
        raise InputError("action_space needs action: a function that turns those into the base's.")
    if isinstance(action_space, Discrete) and action_space.start == 0:
        return Change(name, **functions, action_kind=ActionKind((int(action_space.n),)))
    if (
        isinstance(action_space, Box)
        and action_space.dtype.kind == "f"
        and len(action_space.shape) == 1
        and 1 <= action_space.shape[0] <= MOST_NUMBERS
        and action_space == Box(-1, 1, action_space.shape, action_space.dtype.type)
    ):
        return Change(name, **functions, action_kind=ActionKind((), action_space.shape[0]))
    raise InputError(
        f"action_space: {action_space} is not allowed. Use one car's Discrete(n), or Box(-1, 1, "
        f"(n,)) with n up to {MOST_NUMBERS}, and decode or scale it in the action function."
    )


def _with_driver_fields(parent: Entry, fields: dict[str, Any]) -> dict[str, Any]:
    needed = parent.task_class.driver_fields
    if needed is None:
        raise InputError(f"driver: {parent.name} takes none. Use base='RingRoad', or write a road.")
    if both := needed.keys() & set(map(field_of, fields)):
        raise InputError(f"{min(both)}: the driver function drives every car. Give one of them.")
    return {**fields, **needed}


def _checked_name(name: str) -> str:
    bare = name_and_version(name)[0]
    valid = re.fullmatch(r"(?!.*-[vV]\d+$)[A-Za-z][\w-]*", bare, re.ASCII)
    if not (isinstance(name, str) and valid and name.startswith(bare)):
        raise InputError(
            f"name: {name!r} is not allowed. Use a letter, then letters, digits, _ and -, with at "
            "most one version at the end, such as -v1."
        )
    if short_name(name).lower() in _RESERVED_TASK_NAMES.split():
        raise InputError(f"name: {name} is taken: a task of that name is already registered.")
    return short_name(name)


def _checked_source(task: object) -> type[Task[Any]] | str:
    if isinstance(task, str) and ":" in task:
        return task
    if not (isinstance(task, type) and issubclass(task, Task)):
        raise InputError(f"task: {task!r} is not allowed. Use a subclass of kit.Road or kit.Task.")
    if missing := sorted(task.__abstractmethods__):
        raise InputError(f"task: {task.__name__} lacks the methods {', '.join(missing)}.")
    return task


def _check_fields(entry: Entry) -> None:
    if not hasattr(entry.task_class, "config_class"):
        raise InputError(f"task: {entry.task_class.__name__} does not name its config_class.")
    if clash := set(_RESERVED_FIELDS.split()) & set(entry.task_class.config_class.model_fields):
        raise InputError(f"task: no field can be called {min(clash)}; functions use that keyword.")
    entry.config({})
