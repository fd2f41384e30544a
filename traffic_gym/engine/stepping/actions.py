"""Checks that turn whatever a policy returned into the array that a kernel trusts."""

from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError

_largest = np.maximum.reduce  # `max`, without the Python round it.


def check_actions(actions: Any, leading: tuple[int, ...], agents: int, count: int) -> Array:
    """`actions` as a contiguous (env, agent) array; `count` is 0 for continuous actions.

    `leading` is the batch shape that the caller promised: () for a single env.
    """
    try:
        values = np.asarray(actions)
    except (ValueError, TypeError) as error:
        raise InputError(f"action: not an array of numbers ({error}).") from None
    expected = (*leading, agents)
    if values.shape not in (expected, (*expected, 1), leading if agents == 1 else expected):
        usual = leading if agents == 1 and count else expected
        raise InputError(f"action: shape {values.shape} is not allowed. Use shape {usual}.")
    kind = values.dtype.kind
    if kind not in "iuf":
        raise _out_of_range(values.flat[0], count)
    values = values.reshape(-1, agents)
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
