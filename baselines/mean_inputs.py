"""The running means that a network takes as inputs, after its observation."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.task.running_means import RunningMeans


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
