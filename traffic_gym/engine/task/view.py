"""`View`: an observation converted back to the road's units, for rule-based policies to act on."""

import math
from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, unknown
from traffic_gym.engine.compiler.jit import kernel
from traffic_gym.engine.task.cars import Scenery
from traffic_gym.engine.task.features import ActionKind, Feature
from traffic_gym.engine.task.running_means import RunningMeans

_FLOAT32_ERROR = 2e-7  # The rounding error of an observed value, as a share of its range.
_ONE_COLUMN = np.zeros(1, np.int64)


class Observed(Protocol):
    """The part of a task that a rule may read."""

    config: Any
    features: tuple[Feature, ...]
    scenery: Scenery

    @property
    def action_count(self) -> int: ...

    @property
    def action_kind(self) -> ActionKind: ...

    @property
    def fractional_features(self) -> Collection[str]: ...


class View:
    """A rule's input: `view["gap"]` is that feature for every car that the rule drives.

    Attributes:
        task: The task, with its `config`.
        random: A seeded NumPy generator, for rules that draw.
        shape: The shape of each feature, and of the actions to return.
    """

    def __init__(
        self,
        task: Observed,
        rows: Array,
        random: np.random.Generator,
        means: RunningMeans | None = None,
    ) -> None:
        self.task, self.random, self.shape, self._means = task, random, rows.shape[:-1], means
        self._numbers, self._columns = rows.ravel(), _columns_of(tuple(task.features))

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __getitem__(self, name: str) -> Array:
        """Return a feature as integers, unless the task names it in `fractional_features`."""
        if name not in self.task.fractional_features:
            return self._read(name, np.int32, math.inf)
        return self._read(name, np.float64, 2 * _FLOAT32_ERROR)

    def measure(self, name: str) -> Array:
        """Return a feature as floats, where `view[name]` may round it to integers."""
        return self._read(name, np.float64, 0.0)

    def mean(self, of: str | Array, seconds: float | Array) -> Array:
        """Return each car's running mean of a feature or an array, with time constant `seconds`.

        It starts as the present value, in a new episode and for each new car. Ask for the same
        means, in the same order, in every step.

        Example:
            calm_speed = view.mean("speed", 16)
        """
        if self._means is None:
            raise InputError("mean: a car that does not comply has no memory for `published`.")
        times = np.asarray(seconds, np.float32)
        if not times.min(initial=1) > 0:
            raise InputError(f"mean: {times.min():g} seconds are not allowed. Use more than 0.")
        values = self._by_row(self.measure(of) if isinstance(of, str) else of)
        times = self._by_row(times) if times.ndim else times.reshape(1, 1)
        return self._means.update(values, _ONE_COLUMN, times).reshape(self.shape).astype(float)

    def _by_row(self, values: Array) -> Array:
        column = np.empty(self.shape, np.float32)
        column[...] = values
        return column.reshape(-1, 1)

    def _read(self, name: str, kind: type, rounded_within: float) -> Array:
        if name not in self._columns:
            raise unknown("feature", name, self._columns)
        column, scale, middle = self._columns[name]
        values: Array = np.empty(self._numbers.size // len(self.task.features), kind)
        _unscale(self._numbers, column, scale, middle, scale * rounded_within, values)
        return values.reshape(self.shape)[()]


@lru_cache(256)
def _columns_of(features: tuple[Feature, ...]) -> dict[str, tuple[int, float, float]]:
    """Map each feature's name to its column, half its range, and its midpoint."""
    numbered = enumerate(features)
    return {f.name: (at, (f.high - f.low) / 2, (f.high + f.low) / 2) for at, f in numbered}


@kernel
def _unscale(
    numbers: Array, column: int, scale: float, middle: float, rounded_within: float, out: Array
) -> None:
    width = len(numbers) // max(len(out), 1)
    for row in range(len(out)):
        value = np.float64(numbers[row * width + column]) * scale + middle
        out[row] = np.rint(value) if abs(value - np.rint(value)) < rounded_within else value


Rule = Callable[[View], Array]
