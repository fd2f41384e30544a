"""Large arrays in memory that earlier ones have given up."""

import math
import weakref
from collections import deque

import numpy as np

from traffic_gym.core.arrays import Array

# From this size on, malloc maps new pages each time. Clearing them takes half as long as a step.
_LEAST_BYTES = 32 * 2**20


class Recycler:
    """Makes float32 arrays of one shape. Memory is used again once no view of it is left."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self._is_large = shape, 4 * math.prod(shape) >= _LEAST_BYTES
        self._spare: deque[Array] = deque(maxlen=2)

    def empty(self) -> Array:
        if not self._is_large:
            return np.empty(self._shape, np.float32)
        memory = self._spare.pop() if self._spare else np.empty(math.prod(self._shape), np.float32)
        # Across a memoryview, NumPy makes this array the base of every later view.
        flat = np.frombuffer(memory.data, np.float32)
        weakref.finalize(flat, self._spare.append, memory)
        return flat.reshape(self._shape)
