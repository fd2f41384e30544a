"""A network's extra inputs: running means of the observation, and config values (the context)."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.task.config import TaskConfig
from traffic_gym.engine.task.running_means import RunningMeans


class Context(NamedTuple):
    """The config fields that a network takes as inputs, each with its range in training."""

    names: tuple[str, ...] = ()
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()

    @classmethod
    def read(cls, names: Any, low: Any, high: Any) -> "Context":
        """Build a context from a file's lists, and check it. Files call the context `told`."""
        try:
            context = cls(tuple(map(str, names)), tuple(map(float, low)), tuple(map(float, high)))
        except (TypeError, ValueError):
            context = cls(("",))  # Fails the check below.
        ranges = list(zip(context.low, context.high, strict=False))
        same_lengths = len(context.names) == len(context.low) == len(context.high)
        if not same_lengths or not all(-np.inf < low <= high < np.inf for low, high in ranges):
            raise InputError("its context inputs (told) and their ranges do not match.")
        return context

    def inputs(self, config: TaskConfig) -> Array:
        """Return each field's value, scaled from its range to [-1, 1] and clipped."""
        values = np.array([config.number(name) for name in self.names])
        low, high = np.array(self.low), np.array(self.high)
        scaled = (2 * values - low - high) / np.where(high > low, high - low, np.inf)
        return scaled.clip(-1, 1).astype(np.float32)

    def append_to(self, rows: Array, config: TaskConfig) -> Array:
        """Return (..., feature) rows with the context inputs appended."""
        inputs = np.broadcast_to(self.inputs(config), (*rows.shape[:-1], len(self.names)))
        return np.concatenate([rows, inputs], axis=-1)


class MeanInputs(NamedTuple):
    """A network's running means: one per time constant (`seconds`) and observation column."""

    seconds: tuple[float, ...] = ()
    columns: tuple[int, ...] = ()

    @classmethod
    def read(cls, seconds: Any, columns: Any, observed: int) -> "MeanInputs":
        """Build the inputs from a file's lists, and check them against the observation's width."""
        try:
            read = cls(tuple(map(float, seconds)), tuple(map(int, columns)))
        except (TypeError, ValueError, OverflowError):
            read = cls((0.0,))  # Fails the check below.
        valid_times = all(0 < time < np.inf for time in read.seconds)
        if not valid_times or not all(0 <= column < observed for column in read.columns):
            raise InputError("its running means have a wrong time constant or column.")
        return read

    @property
    def width(self) -> int:
        return len(self.seconds) * len(self.columns)

    @property
    def flat(self) -> tuple[Array, Array]:
        """Each mean's observation column, and the time constants with shape (1, mean)."""
        return _flat(self)

    def settings(self, names: Sequence[str]) -> dict[str, Any]:
        """Return the training settings that ask for these means, given the columns' names."""
        of = tuple(names[column] for column in self.columns)
        return {"running_means": self.seconds, "running_means_of": of}

    def of(self, rows: Array, means: RunningMeans) -> Array:
        """Update `means` with (row, column) observations, and return them as (row, mean)."""
        return means.update(np.ascontiguousarray(rows), *_flat(self))

    def insert_in(self, rows: Array, means: RunningMeans, observed: int | None = None) -> Array:
        """Update the means, and insert them after the first `observed` columns, or after all."""
        if not self.width:
            return rows
        split = rows.shape[1] if observed is None else observed
        return np.concatenate([rows[:, :split], self.of(rows, means), rows[:, split:]], axis=1)


@lru_cache(64)
def _flat(inputs: MeanInputs) -> tuple[Array, Array]:
    seconds = np.repeat(np.array(inputs.seconds, np.float32), len(inputs.columns))
    return np.tile(np.array(inputs.columns, np.int64), len(inputs.seconds)), seconds[None]
