"""An observation read back into the road's units, for rules to act on."""

import math
from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import unknown
from traffic_gym.engine.compiling.jit import kernel
from traffic_gym.engine.task.action_kind import ActionKind
from traffic_gym.engine.task.features import Feature

_FLOAT32_ERROR = 2e-7  # Of a feature's range. Whole numbers come back within it.


class Observed(Protocol):
    """What a rule may ask of its task."""

    config: Any
    features: tuple[Feature, ...]

    @property
    def action_count(self) -> int: ...

    @property
    def action_kind(self) -> ActionKind: ...

    @property
    def fractional_features(self) -> Collection[str]: ...


class View:
    """What a rule gets: `view["gap"]` is that feature of every car that it acts for.

    Attributes:
        task: The task, with its `config`.
        random: A seeded NumPy generator, for rules that draw.
        shape: The shape of each feature, and of the actions to return.
    """

    def __init__(self, task: Observed, rows: Array, random: np.random.Generator) -> None:
        self.task, self.random, self.shape = task, random, rows.shape[:-1]
        self._numbers, self._columns = rows.ravel(), _columns_of(tuple(task.features))

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __getitem__(self, name: str) -> Array:
        """A feature as whole numbers, unless the task names it in `fractional_features`."""
        if name not in self.task.fractional_features:
            return self._read(name, np.int32, math.inf)
        return self._read(name, np.float64, 2 * _FLOAT32_ERROR)

    def measure(self, name: str) -> Array:
        """A feature, unrounded."""
        return self._read(name, np.float64, 0.0)

    def _read(self, name: str, kind: type, rounded_within: float) -> Array:
        if name not in self._columns:
            raise unknown("feature", name, self._columns)
        column, scale, middle = self._columns[name]
        values: Array = np.empty(self._numbers.size // len(self.task.features), kind)
        _unscale(self._numbers, column, scale, middle, scale * rounded_within, values)
        return values.reshape(self.shape)[()]


@lru_cache(256)
def _columns_of(features: tuple[Feature, ...]) -> dict[str, tuple[int, float, float]]:
    """Each feature's column, half its range and its middle."""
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
