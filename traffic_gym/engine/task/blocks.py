"""Tasks that group envs in blocks: state arrays are (block, ..., env), to vectorise over envs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import VECTOR
from traffic_gym.engine.task.task import Config, Task


def block_shape(envs: int, widest: int = 256) -> tuple[int, int]:
    """Return the number and width of the blocks. Unused envs pad the last to whole SIMD vectors."""
    blocks = -(-envs // widest)
    width = -(-envs // blocks)
    if width > VECTOR // 2:
        width += -width % VECTOR
    return -(-envs // width), width


class BlockedTask(Task[Config]):
    """A task whose kernels take a range of blocks. `by_env` may end in unused padding envs."""

    def by_env(self, array: Array, copy_as: Any = None) -> Array:
        # The env stays the fast axis, along which NumPy's sums over cars vectorise too.
        by_car = array.transpose(1, 0, 2)
        by_car = by_car if copy_as is None else by_car.astype(copy_as, "C")
        return by_car.reshape(len(by_car), len(array) * array.shape[2]).T

    def extract(self, state: Any, envs: Array) -> dict[str, Array]:
        block, place = np.divmod(envs, state.key.shape[1])
        arrays = state._asdict().items()
        return {name: array[block, ..., place] for name, array in arrays if array.ndim > 1}

    def insert(self, state: Any, envs: Array, rows: Mapping[str, Array]) -> None:
        block, place = np.divmod(envs, state.key.shape[1])
        for name, values in rows.items():
            getattr(state, name)[block, ..., place] = values
