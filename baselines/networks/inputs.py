"""What a network takes after its observation: context values (`told`) and running means."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.task.config import TaskConfig
from traffic_gym.engine.task.running_means import RunningMeans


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


class MeanInputs(NamedTuple):
    """For each time constant in turn, a mean of each of these columns of the observation."""

    seconds: tuple[float, ...] = ()
    columns: tuple[int, ...] = ()

    @classmethod
    def read(cls, seconds: Any, columns: Any, observed: int) -> "MeanInputs":
        """From a file's lists."""
        try:
            read = cls(tuple(map(float, seconds)), tuple(map(int, columns)))
        except (TypeError, ValueError, OverflowError):
            read = cls((0.0,))
        if not all(0 < time < np.inf for time in read.seconds) or not all(
            0 <= column < observed for column in read.columns
        ):
            raise InputError("its running means have a wrong time constant or column.")
        return read

    @property
    def width(self) -> int:
        return len(self.seconds) * len(self.columns)

    @property
    def flat(self) -> tuple[Array, Array]:
        """Each mean's column, and (1, mean) time constants."""
        return _flat(self)

    def settings(self, names: Sequence[str]) -> dict[str, Any]:
        """As a recipe asks for them."""
        of = tuple(names[column] for column in self.columns)
        return {"running_means": self.seconds, "running_means_of": of}

    def of(self, rows: Array, means: RunningMeans) -> Array:
        """(row, mean), after one more step of (row, column) observations."""
        return means.update(np.ascontiguousarray(rows), *_flat(self))

    def inserted(self, rows: Array, means: RunningMeans, observed: int | None = None) -> Array:
        """`rows` with the means after their first `observed` columns, or after all."""
        if not self.width:
            return rows
        first, later = (
            (rows, rows[:, :0]) if observed is None else (rows[:, :observed], rows[:, observed:])
        )
        return np.concatenate([first, self.of(rows, means), later], axis=1)


@lru_cache(64)
def _flat(inputs: MeanInputs) -> tuple[Array, Array]:
    seconds = np.repeat(np.array(inputs.seconds, np.float32), len(inputs.columns))
    return np.tile(np.array(inputs.columns, np.int64), len(inputs.seconds)), seconds[None]
