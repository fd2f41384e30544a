"""Validating a policy's actions, and converting them to the array that a kernel trusts."""

from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.task.features import ActionKind
from traffic_gym.engine.task.task import Task

_largest = np.maximum.reduce  # `np.max` without its Python wrapper's overhead.


def no_actions(task: Task[Any], envs: int) -> Array:
    """Return zeros with the shape and dtype of a batch's actions."""
    shape = envs, task.agents, *task.action_kind.axes
    return np.zeros(shape, np.int64 if task.action_count else float)


def check_actions(actions: Any, leading: tuple[int, ...], agents: int, one: ActionKind) -> Array:
    """Validate `actions`, and return them as a contiguous (env, agent, ...) array.

    `leading` is the expected batch shape: () for a single env. `one` describes one car's action.
    """
    try:
        values = np.asarray(actions)
    except (ValueError, TypeError) as error:
        raise InputError(f"action: not an array of numbers ({error}).") from None
    count, axes = one.count, one.axes
    expected = (*leading, agents, *axes)
    alone = (*leading, *axes) if agents == 1 else expected
    if values.shape not in (expected, (*leading, agents, one.numbers), alone):
        usual = alone if count or axes else expected
        raise InputError(f"action: shape {values.shape} is not allowed. Use shape {usual}.")
    kind = values.dtype.kind
    if kind not in "iuf":
        raise _out_of_range(values.flat[0], count)
    values = values.reshape(-1, agents, *axes)
    if not count:
        if _largest(np.abs(values, dtype=np.float64), None) <= 1:
            return np.ascontiguousarray(values, np.float64)
        if not np.isfinite(values).all():
            raise _out_of_range(values[~np.isfinite(values)][0], count)
        # A Gaussian policy overshoots its Box, and clients count on the env to clip.
        return np.ascontiguousarray(values, np.float64).clip(-1, 1)
    if kind != "f":
        whole = np.ascontiguousarray(values, np.int64)
        if _largest(whole.view(np.uint64), None) < count:  # Read as unsigned, a negative is huge.
            return whole
    wrong = ~((values >= 0) & (values < count) & (values == np.floor(values)))
    if wrong.any():
        raise _out_of_range(values[wrong][0], count)
    return np.ascontiguousarray(values, np.int64)


def _out_of_range(value: Any, count: int) -> InputError:
    allowed = f"an integer from 0 to {count - 1}" if count else "a number from -1 to 1"
    shown = value.item() if isinstance(value, np.generic) else value
    return InputError(f"action: {shown!r} is not allowed. Use {allowed}.")
