"""An observation read back into the road's units, for rules to act on."""

from collections.abc import Callable, Collection
from typing import Any, Protocol

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import unknown
from traffic_gym.engine.features import Feature

_FLOAT32_ERROR = 2e-7  # Of a feature's range. Whole numbers come back within it.


class Observed(Protocol):
    """What a rule may ask of its task."""

    config: Any
    features: tuple[Feature, ...]

    @property
    def action_count(self) -> int: ...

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
        self._rows = rows
        self._columns = {feature.name: column for column, feature in enumerate(task.features)}

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __getitem__(self, name: str) -> Array:
        """A feature as whole numbers, unless the task names it in `fractional_features`."""
        values = self.measure(name)
        whole = np.rint(values)
        if name not in self.task.fractional_features:
            return whole.astype(np.int32)
        _, high, low = self.task.features[self._columns[name]]
        return np.where(abs(values - whole) < (high - low) * _FLOAT32_ERROR, whole, values)

    def measure(self, name: str) -> Array:
        """A feature, unrounded."""
        if name not in self._columns:
            raise unknown("feature", name, self._columns)
        _, high, low = self.task.features[self._columns[name]]
        column = self._rows[..., self._columns[name]].astype(np.float64)
        return column * ((high - low) / 2) + (high + low) / 2


Rule = Callable[[View], Array]
