"""A policy's memory: exponential running means of what each of its cars has observed."""

from collections.abc import Sequence

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.compiler.jit import f32, kernel, u64


class RunningMeans:
    """Running means, each of which moves toward its input by min(1, step / seconds) per step.

    `kept` has a (row, mean) array for each call of `update` within a step. A row of NaN has no
    history, so its next mean is its input.
    """

    def __init__(self, step_seconds: float, kept: Sequence[Array] = ()) -> None:
        self._step_seconds, self.kept, self._calls = f32(step_seconds), list(kept), 0
        self._is_new = not self.kept

    def update(self, values: Array, columns: Array, seconds: Array) -> Array:
        """Update and return the means of `values[:, columns]`. `seconds` is (row or 1, mean)."""
        means = np.empty((len(values), len(columns)), np.float32)
        if self._is_new:
            self.kept.append(np.full_like(means, np.nan))
        if self._calls >= len(self.kept):
            raise _order_error()
        if (before := self.kept[self._calls]).shape != means.shape:
            raise InputError(
                f"policy: it remembers {len(before)} cars, but is now shown {len(values)}. Call "
                "its reset(), or give predict no state, when the episodes change."
            )
        _blend(values, columns, seconds, self._step_seconds, before, means)
        self.kept[self._calls] = means
        self._calls += 1
        return means

    def end_step(self) -> None:
        if self._calls != len(self.kept):
            raise _order_error()
        self._calls, self._is_new = 0, False

    def forget(self, rows: Array) -> None:
        """Restart the means of the rows in a mask."""
        if rows.any():
            self.kept = [np.where(rows[:, None], f32(np.nan), means) for means in self.kept]


def _order_error() -> InputError:
    return InputError("mean: a rule must ask for the same means, in the same order, in every step.")


@kernel
def _blend(
    values: Array, columns: Array, seconds: Array, step: float, before: Array, means: Array
) -> None:
    for row in range(len(values)):
        for mean in range(len(columns)):
            means[row, mean] = values[row, u64(columns[mean])]
        row_seconds = seconds[min(row, len(seconds) - 1)]
        for mean in range(len(columns)):
            value, last = means[row, mean], before[row, mean]
            share = min(step / row_seconds[mean], f32(1))
            means[row, mean] = value if last != last else last + (value - last) * share
