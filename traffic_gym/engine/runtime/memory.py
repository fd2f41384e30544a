"""A batch's memory: how much it takes, and arrays that are aligned or reused for speed."""

import math
import weakref
from collections import deque
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.engine.task.config import disturbances
from traffic_gym.engine.task.task import Task

# From this size on, malloc maps new pages each time. Clearing them takes half as long as a step.
_MIN_RECYCLED_BYTES = 32 * 2**20


def batch_bytes(task: Task[Any], envs: int, threads: int = 1) -> int:
    """Estimate the memory of a batch and one step's output, without allocating them."""

    def unallocated(shape: tuple[int, ...], dtype: Any) -> Array:
        return np.broadcast_to(np.zeros((), dtype), shape)

    state = sum(array.nbytes for array in task.new_state(envs, unallocated)._asdict().values())
    scratch = sum(array.nbytes for array in task.new_scratch(envs, unallocated))
    # An observation, the action, and the bounds that Gymnasium's batched spaces keep.
    per_agent = 16 * max(len(task.features), math.prod(task.observation_shape)) + 32
    if delay := disturbances(task.config).get("sensor_delay"):
        per_agent += 4 * delay * (len(task.features) + math.prod(task.observation_shape))
    return state + threads * scratch + envs * task.agents * per_agent


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Allocate zeros that start on a cache line, so that no vector load straddles two.

    The padding after them keeps one thread's prefetches out of another thread's scratch arrays.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 1024, np.uint8)
    skip = -memory.ctypes.data % 64
    return memory[skip : skip + size].view(dtype).reshape(shape)


class Recycler:
    """An allocator of float32 arrays of one shape, which reuses large ones that have no views."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape, self._is_large = shape, 4 * math.prod(shape) >= _MIN_RECYCLED_BYTES
        self._spare: deque[Array] = deque(maxlen=2)

    def empty(self) -> Array:
        if not self._is_large:
            return np.empty(self._shape, np.float32)
        memory = self._spare.pop() if self._spare else np.empty(math.prod(self._shape), np.float32)
        # Going through a memoryview makes `flat` the base of every later view, so it dies last.
        flat = np.frombuffer(memory.data, np.float32)
        weakref.finalize(flat, self._spare.append, memory)
        return flat.reshape(self._shape)
