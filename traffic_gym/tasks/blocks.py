"""Tasks whose state lies in blocks of shape (..., env), for loops that vectorise over envs."""

from typing import Any

from traffic_gym.core.arrays import Array
from traffic_gym.roads.jit import VECTOR
from traffic_gym.tasks.base import Config, Task

_WIDEST = 256


def block_shape(envs: int) -> tuple[int, int]:
    """The number and width of the blocks. Spare envs at the end fill up whole vectors."""
    blocks = -(-envs // _WIDEST)
    width = -(-envs // blocks)
    if width > VECTOR // 2:
        width += -width % VECTOR
    return -(-envs // width), width


class BlockedTask(Task[Config]):
    def locate(self, state: Any, envs: Array) -> tuple[Any, ...]:
        block, place = divmod(envs, state.key.shape[1])
        return block, ..., place
