"""What a variant's functions keep from one step to the next."""

from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.cars import ABSENT, columns_in


class Memory:
    """Named arrays, one row per env, that a variant keeps between steps. Zeros mean "not set"."""

    def __init__(self, envs: int) -> None:
        self.arrays: dict[str, Array] = {}
        self.writing: Array | None = None  # During a reset, the mask of the envs to write.
        self._envs = envs

    def keep(self, name: str, values: Array) -> None:
        old = self.arrays.get(name)
        if self.writing is None:
            self.arrays[name] = np.array(values)
        else:
            mask = self.writing.reshape(-1, *[1] * (values.ndim - 1))
            self.arrays[name] = np.where(
                mask, values, np.zeros_like(values) if old is None else old
            )

    def swap(self, name: str, values: Array, start: Any, ids: Array | None) -> Array:
        """Store `values` and return the last ones, or `start`. With `ids`, values follow cars."""
        old = self.arrays.get(name, values)
        known = self.arrays.get(f"{name} is known", np.zeros(self._envs, bool))
        if old.shape != values.shape:
            raise ValueError(f"its shape was {old.shape}, and is now {values.shape}")
        if ids is not None:
            columns = columns_in(self.arrays.get(f"{name} of cars", ids), ids)
            old, known = (
                old[np.arange(self._envs)[:, None], columns],
                known[:, None] & (columns != ABSENT),
            )
            self.keep(f"{name} of cars", ids)
        found = np.where(known.reshape(*known.shape, *[1] * (old.ndim - known.ndim)), old, start)
        self.keep(name, values)
        self.keep(f"{name} is known", np.ones(self._envs, bool))
        return found

    def replace(self, envs: Array, rows: dict[str, Array]) -> None:
        """Replace all that `envs` have stored with `rows`, which may be one row for all."""
        for name in self.arrays.keys() | rows.keys():
            like = rows[name] if name in rows else self.arrays[name]
            array = np.zeros((self._envs, *like.shape[1:]), like.dtype)
            if len(envs) < self._envs and name in self.arrays:
                array = self.arrays[name].astype(
                    np.promote_types(like.dtype, self.arrays[name].dtype)
                )
            array[envs] = rows.get(name, 0)
            self.arrays[name] = array
        if len(envs) == self._envs:
            self.arrays = {name: self.arrays[name] for name in rows}
