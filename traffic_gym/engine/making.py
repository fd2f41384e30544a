"""Making tasks, from a name or from another task."""

from collections.abc import Mapping
from typing import Any

from traffic_gym.core.errors import InputError
from traffic_gym.engine.registry import TASKS, Entry, task_name
from traffic_gym.engine.task import Task, assemble
from traffic_gym.engine.variants import probe_observation


def make_task(name: str | Entry, fields: Mapping[str, Any]) -> Task[Any]:
    task = assemble(name if isinstance(name, Entry) else TASKS[task_name(name)], fields)
    if task.entry.observer and task.agents:
        task.observation_shape = probe_observation(task)
    return task


def with_fields(task: Task[Any], fields: Mapping[str, Any]) -> Task[Any]:
    """The same task with some fields changed."""
    return make_task(task.entry, {**task.config.model_dump(), **fields}) if fields else task


def with_same_spaces(task: Task[Any], fields: object) -> Task[Any]:
    """The task with other fields, if an env of it could go on with those."""
    if not isinstance(fields, Mapping):
        raise InputError(
            f'fields: {fields!r} is not allowed. Use a dict, such as {{"horizon": 50}}.'
        )
    changed = with_fields(task, fields)
    if changed.config == task.config:
        return task
    for part, words in (
        ("agents", "number of controlled cars"),
        ("observation_names", "observation's columns"),
        ("action_parts", "actions"),
    ):
        if getattr(changed, part) != getattr(task, part):
            raise InputError(
                f"fields: {dict(fields)} would change the {words}, and so the env's spaces. "
                "Make a new env."
            )
    return changed
