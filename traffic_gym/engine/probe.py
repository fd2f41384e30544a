"""Probing a user's task on short fixed episodes: is it repeatable, and has its code changed?

A fingerprint is a few sums of those episodes' outputs, stored so that a later change shows.
"""

import json
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.settings import plain
from traffic_gym.engine.batch.batch import Batch
from traffic_gym.engine.compiler.outputs import REWARD
from traffic_gym.engine.factory.copies import copy_of_task, isolated
from traffic_gym.engine.factory.tasks import stored_fields
from traffic_gym.engine.runtime.memory import batch_bytes
from traffic_gym.engine.task.registry import Entry
from traffic_gym.engine.task.task import Task, assemble

_ENVS, _STEPS = 4, 100
_HELD_STEPS = 15  # How long env 1 holds an action before it switches to the other extreme.
_MAX_BYTES = 2**22  # A larger road would keep its user waiting.
_SUMS = 4  # The numbers in a fingerprint, for each output.
_ROUNDING = 1e-5  # Sums are compared, not hashed, as their last digits vary between machines.
_NOT_REPEATABLE = (
    "gives other results for the same traffic, so episodes cannot be repeated or compared. "
    "Keep state with traffic.remember, and draw with traffic.uniform or traffic.normal."
)
_BATCH_DEPENDENT = (
    "gives other results for an env alone than in a batch. Look for a mean, sum or maximum "
    "without its axis."
)
# The warnings for each entry, keyed by whether the task has controlled cars.
_FINDINGS: WeakKeyDictionary[Entry, dict[bool, list[str]]] = WeakKeyDictionary()


class _Outputs(NamedTuple):
    """A task's outputs in the probe's episodes, each as (step, env, ...)."""

    observation: Array
    reward: Array


def warn_of_faults(task: Task[Any]) -> None:
    """Warn if a user's task is not repeatable, or depends on its batch. Each is probed once."""
    if not task.entry.has_users_code:
        return
    known, driven = _FINDINGS.setdefault(task.entry, {}), task.agents > 0
    if driven not in known:
        known[driven] = list(_faults(task))
    for fault in known[driven]:
        warnings.warn(fault, stacklevel=1)


def _repeatable_outputs(task: Task[Any]) -> dict[str, Array]:
    """Return the outputs that are the same in two runs, or {} if the task cannot be probed."""
    if not (twice := _rollouts(task, range(_ENVS), batches=2)):
        return {}
    parts = zip(_Outputs._fields, *twice, strict=True)
    return {part: first for part, first, second in parts if _close(first, second)}


def _faults(task: Task[Any]) -> Iterator[str]:
    if not (twice := _rollouts(task, range(_ENVS), batches=2)):
        return
    alone = _rollouts(task, range(_ENVS)[-1:])
    for index, part in enumerate(_Outputs._fields):
        if not _close(twice[0][index], twice[1][index]):
            yield f"{_culprit(task.entry, part)} {_NOT_REPEATABLE}"
        elif alone and not _close(twice[0][index][:, -1:], alone[0][index]):
            yield f"{_culprit(task.entry, part)} {_BATCH_DEPENDENT}"


def _culprit(entry: Entry, part: str) -> str:
    functions = [function for change in entry.changes if (function := getattr(change, part))]
    functions += [f for change in entry.changes for f in (change.action, change.driver) if f]
    names = " or ".join(getattr(f, "__name__", type(f).__name__) for f in functions)
    return f"{entry.name}'s {part}" + (f" function {names}" if names else "")


def _close(first: Array, second: Array) -> bool:
    """Compare two arrays up to rounding, which can depend on the size of a batch."""
    return np.allclose(first, second, rtol=0, atol=1e-5 * np.abs(first).max(initial=0))


def _rollouts(task: Task[Any], envs: range, batches: int = 1) -> list[_Outputs]:
    """Step batches of one copy of the task in turns, on the same seeds. Return [] on failure."""
    try:
        with isolated():
            copy = copy_of_task(task)
            if batch_bytes(copy, 1) > _MAX_BYTES:
                return []
            rollouts = [_rollout(Batch(copy, len(envs)), envs) for _ in range(batches)]
            by_batch = zip(*zip(*rollouts, strict=True), strict=True)
            return [_Outputs(*map(np.array, zip(*steps, strict=True))) for steps in by_batch]
    except Exception:  # The real run reports the error, if it occurs there too.
        return []


def _rollout(batch: Batch, envs: range) -> Iterator[tuple[Array, Array]]:
    observations, measures = batch.reset(envs.start)
    yield observations, measures[REWARD]
    for actions in _actions(batch.task)[:, envs]:
        observations, measures = batch.step(np.ascontiguousarray(actions))
        yield observations, measures[REWARD]


def _actions(task: Task[Any]) -> Array:
    """Return the probe's (step, env, agent) actions. Stored fingerprints depend on these values.

    Env 0 takes the highest action, env 1 the lowest and highest in turns, the rest arbitrary ones.
    """
    shape = min(task.config.horizon, _STEPS), _ENVS, task.agents, *task.action_kind.axes
    shares = (np.arange(np.prod(shape)).reshape(shape) ** 2 * 7919 % 1009) / 1009
    shares[:, 0], shares[:, 1].T[:] = 1, np.arange(shape[0]) // _HELD_STEPS % 2
    count = task.action_count
    return np.minimum(shares * count, count - 1).astype(np.int64) if count else 2 * shares - 1


def fingerprint_of(task: Task[Any]) -> str:
    """Return the task's fingerprint as JSON, or "" if it is built in or cannot be probed."""
    outputs = _repeatable_outputs(task) if task.entry.by_user else {}
    sums = {part: _sums(values).tolist() for part, values in outputs.items()}
    return json.dumps({"config": stored_fields(task), **sums}) if sums else ""


def changed_parts(fingerprint: str, task: Task[Any]) -> list[str]:
    """List which of "observation" and "reward" changed, probing with the fingerprint's config."""
    if not fingerprint:
        return []
    try:
        stored = json.loads(fingerprint)
        with isolated():
            then = assemble(task.entry, plain(stored["config"]), task.observation_shape)
        now = _repeatable_outputs(then)
        parts = [part for part in _Outputs._fields if now and part in stored]
        return [p for p in parts if p not in now or _differ(np.array(stored[p]), _sums(now[p]))]
    except Exception:  # What cannot be compared counts as unchanged.
        return []


def _sums(values: Array) -> Array:
    """Return the norm of `values`, then weighted sums that are sensitive to their order."""
    flat = values.ravel().astype(float)
    places = np.arange(len(flat)) ** 2 % 1_000_003
    return np.array([np.linalg.norm(flat), *(flat @ np.cos(places * k) for k in range(1, _SUMS))])


def _differ(then: Array, now: Array) -> bool:
    return not np.allclose(then, now, rtol=0, atol=_ROUNDING * then[0])
