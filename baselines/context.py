"""The config values that a context-conditioned policy (`told`) takes after its observation."""

from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.task.config import TaskConfig


class Context(NamedTuple):
    """Fields by name, each with the range that training drew it from."""

    names: tuple[str, ...] = ()
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()

    @classmethod
    def read(cls, names: Any, low: Any, high: Any) -> "Context":
        """From a file's lists."""
        try:
            told = cls(tuple(map(str, names)), tuple(map(float, low)), tuple(map(float, high)))
        except (TypeError, ValueError):
            told = cls(("",))
        ranges = list(zip(told.low, told.high, strict=False))
        if not len(told.names) == len(told.low) == len(told.high) or not all(
            -np.inf < low <= high < np.inf for low, high in ranges
        ):
            raise InputError("its context inputs (told) and their ranges do not match.")
        return told

    def inputs(self, config: TaskConfig) -> Array:
        """Each value's place in its range, from -1 to 1. Past an end, it counts as that end."""
        values = np.array([config.number(name) for name in self.names])
        low, high = np.array(self.low), np.array(self.high)
        places = (2 * values - low - high) / np.where(high > low, high - low, np.inf)
        return places.clip(-1, 1).astype(np.float32)

    def appended(self, rows: Array, config: TaskConfig) -> Array:
        """(..., feature) rows with the inputs after them."""
        inputs = np.broadcast_to(self.inputs(config), (*rows.shape[:-1], len(self.names)))
        return np.concatenate([rows, inputs], axis=-1)
