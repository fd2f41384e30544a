"""A few numbers for what a user's task gives, by which a later change to its code shows."""

import json
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.settings import plain
from traffic_gym.engine.making.copying import unnoticed
from traffic_gym.engine.making.making import stored_fields
from traffic_gym.engine.probing.probe import Outputs, repeatable_outputs
from traffic_gym.engine.task.task import Task, assemble

_SUMS = 4
_ROUNDING = 1e-5  # A hash would take another machine's last digits for a change.


def fingerprint_of(task: Task[Any]) -> str:
    """As JSON. It is empty for a shipped task, or if it cannot be taken."""
    outputs = repeatable_outputs(task) if task.entry.by_user else {}
    sums = {part: _sums(values).tolist() for part, values in outputs.items()}
    return json.dumps({"config": stored_fields(task), **sums}) if sums else ""


def changed_parts(fingerprint: str, task: Task[Any]) -> list[str]:
    """Which of "observation" and "reward" differ, under the fields that it was taken with."""
    if not fingerprint:
        return []
    try:
        stored = json.loads(fingerprint)
        with unnoticed():
            then = assemble(task.entry, plain(stored["config"]), task.observation_shape)
        now = repeatable_outputs(then)
        parts = [part for part in Outputs._fields if now and part in stored]
        return [p for p in parts if p not in now or _differ(np.array(stored[p]), _sums(now[p]))]
    except Exception:  # What cannot be compared counts as unchanged.
        return []


def _sums(values: Array) -> Array:
    """The norm, then sums under weights that tell each place from the others."""
    flat = values.ravel().astype(float)
    places = np.arange(len(flat)) ** 2 % 1_000_003
    return np.array([np.linalg.norm(flat), *(flat @ np.cos(places * k) for k in range(1, _SUMS))])


def _differ(then: Array, now: Array) -> bool:
    return not np.allclose(then, now, rtol=0, atol=_ROUNDING * then[0])
