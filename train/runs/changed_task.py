"""Handling runs on a user's own task, when that task's code has changed since training."""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

from traffic_gym.baselines.networks.network import NetworkPolicy, read_network, task_changes
from traffic_gym.engine.task.task import Task
from traffic_gym.storage.files import read_bytes
from traffic_gym.storage.run_folder import POLICY_FILE, Checkpoint

_OUTDATED = "outdated"
# Takes a function that makes a policy for a road, and returns that policy's mean metrics.
_Validate = Callable[[Callable[[Task[Any]], Any]], dict[str, float]]


def revalidate(checkpoint: Checkpoint, task: Task[Any], validate: _Validate) -> None:
    """If the task has changed, validate the best policy again and restart the curve from there."""
    weights = checkpoint.best.get(POLICY_FILE)
    if not weights or not (parts := task_changes(weights, task)):
        return
    warnings.warn(
        f"{task.name} has changed since this run was stopped, in its {parts}. The best policy so "
        "far is validated anew, and the learning curve starts there.",
        stacklevel=1,
    )
    network, last = read_network(weights), checkpoint.curve[-1]
    checkpoint.best[POLICY_FILE] = network.to_bytes(task)
    means = validate(partial(NetworkPolicy, network))
    checkpoint.curve[:] = [{"steps": last["steps"], "seconds": last["seconds"], **means}]


def set_aside_if_outdated(run: Path, task: Task[Any]) -> None:
    """If the task has changed, move a sweep's finished run to outdated/, so that it runs again."""
    if parts := _changed_parts(run, task):
        places = (run.parent / _OUTDATED / f"{run.name}-{number}" for number in count(1))
        place = next(place for place in places if not place.exists())
        place.parent.mkdir(exist_ok=True)
        run.rename(place)
        warnings.warn(
            f"{task.name} has changed since it was swept, in its {parts}. Its jobs are done again, "
            f"and the old runs are now in {place.parent}.",
            stacklevel=1,
        )


def warn_if_trained_on_other_code(run: Path, task: Task[Any]) -> None:
    if parts := _changed_parts(run, task):
        warnings.warn(
            f"The workers' {task.name} differs from this process's, in its {parts}. They import "
            "its module themselves: restart whichever has the older one.",
            stacklevel=1,
        )


def _changed_parts(run: Path, task: Task[Any]) -> str:
    weights = run / POLICY_FILE
    return task_changes(read_bytes(weights), task) if weights.is_file() else ""
