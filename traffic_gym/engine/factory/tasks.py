"""Making tasks from a name or from another task. A variant is a task plus users' functions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.core.overlay import merge_fields
from traffic_gym.core.table_fields import warn_of_reset_entries
from traffic_gym.engine.factory.copies import copy_of_task, isolated
from traffic_gym.engine.runtime.actions import no_actions
from traffic_gym.engine.runtime.bare_roads import BareRoads
from traffic_gym.engine.task.config import (
    all_fields,
    disturbances,
    unused_later_fields,
    without_disturbances,
)
from traffic_gym.engine.task.registry import TASKS, Entry, task_name
from traffic_gym.engine.task.task import Task, assemble
from traffic_gym.engine.variants.varied_roads import VariedRoads


def make_task(name: str | Entry, fields: Mapping[str, Any]) -> Task[Any]:
    entry = name if isinstance(name, Entry) else TASKS[task_name(name)]
    task = rebuild_task(entry, fields)
    warn_of_reset_entries(type(task.config), entry.defaults, fields)
    return task


def rebuild_task(entry: Entry, fields: Mapping[str, Any]) -> Task[Any]:
    """Build a task without `make_task`'s warnings, for fields that a task has had before."""
    task = assemble(entry, fields)
    if entry.observer and task.agents:
        _, observations = _start_trial(task)
        task.observation_shape = observations.shape[2:]
    if entry.reward_change and "terms" not in entry.reward_change.found:
        entry.reward_change.found["terms"] = _reward_terms(task)
        task = assemble(entry, fields, task.observation_shape)
    return task


def with_fields(task: Task[Any], fields: Mapping[str, Any]) -> Task[Any]:
    """Return the task with some fields changed."""
    if not fields:
        return task
    kind, below = type(task.config), all_fields(task.config)
    changed = rebuild_task(task.entry, merge_fields(kind, below, fields))
    warn_of_reset_entries(kind, below, fields)
    return changed


def undisturbed(task: Task[Any]) -> Task[Any]:
    """Return the task with perfect sensors, and cars that always comply."""
    return with_fields(task, without_disturbances(task.config) if disturbances(task.config) else {})


def with_actions_of(task: Task[Any], actor: str | None) -> Task[Any]:
    """Return the task without `action` functions added after the variant `actor` (None: all)."""
    changes = task.entry.changes
    if actor == task.entry.actor:
        return task
    owners = [None, *(change.name if change.action else "" for change in changes)]
    if actor not in owners:
        raise InputError(f"it gives {actor}'s own actions, which {task.name} does not take.")
    kept = owners.index(actor)
    passed = (replace(change, action=None) for change in changes[kept:])
    entry = replace(task.entry, changes=(*changes[:kept], *passed))
    return assemble(entry, all_fields(task.config), task.observation_shape)


def without_control(task: Task[Any]) -> Task[Any]:
    if task.entry.without_control:
        return task
    entry = replace(task.entry, without_control=True)
    return assemble(entry, all_fields(task.config), task.observation_shape)


def stored_fields(task: Task[Any]) -> dict[str, Any]:
    """Return the fields to save. Unused optional ones are left out, unless a variant sets them."""
    optional = without_disturbances(task.config) | unused_later_fields(task.config)
    off = {name: value for name, value in optional.items() if name in task.entry.defaults}
    return off | task.config.model_dump(mode="json")


def _start_trial(task: Task[Any]) -> tuple[VariedRoads, Array]:
    """Start a few roads with perfect sensors. Return them, and observations of any shape."""
    trial = assemble(task.entry, all_fields(task.config) | without_disturbances(task.config))
    trial.observation_shape = ()
    envs = 2 if task.agents != 2 else 3  # So that swapped axes show.
    roads = VariedRoads(trial, BareRoads(trial, envs))
    roads.start(np.arange(envs, dtype=np.uint64))
    return roads, roads.first_look(np.arange(envs))[0]


def _reward_terms(task: Task[Any]) -> dict[str, bool]:
    """Find the reward's terms by stepping a copy, which leaves a stateful function untouched."""
    try:
        with isolated():
            copy = copy_of_task(task)
            roads, _ = _start_trial(copy)
            roads.step(no_actions(copy, roads.roads.size))
    except Exception:  # The real run reports the error, if it occurs there too.
        return {}
    return copy.entry.reward_terms


def with_same_spaces(task: Task[Any], fields: object) -> Task[Any]:
    """Return the task with other fields, or raise if they would change an env's spaces."""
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
        ("action_kind", "actions"),
    ):
        if getattr(changed, part) != getattr(task, part):
            raise InputError(
                f"fields: {dict(fields)} would change the {words}, and so the env's spaces. "
                "Make a new env."
            )
    return changed
