"""A periodic lane as a row of bits, so that one shift shows all the cells around a car.

`window` returns 64 cells: bit BEHIND is the cell asked for, higher bits lie ahead of it.
"""

from typing import Any

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import Intrinsic, inlined, kernel, u64

BEHIND = 16
AHEAD = 30


def words_needed(length: int) -> int:
    return length // 64 + 3


def _bit_counter(instruction: str) -> Any:
    """One of LLVM's bit-counting instructions, which numba has no public name for."""

    def define(typing_context: Any, bits: Any) -> Any:
        from numba import types

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            flags = [] if instruction == "ctpop" else [context.get_constant(types.boolean, False)]
            return getattr(builder, instruction)(arguments[0], *flags)

        return types.int64(types.uint64), emit

    return Intrinsic(define)


_trailing_zeros, _leading_zeros, _ones = map(_bit_counter, ("cttz", "ctlz", "ctpop"))


@inlined
def _bit(cell: int, shift: int, length: int) -> int:
    bit = cell + shift
    return u64(bit - length if bit >= length else bit)


@kernel
def fill(rows: Array, length: int, lane: Array, position: Array, count: int) -> None:
    """Set the bits of the first `count` cars in empty `rows`, which hold one row a lane."""
    shift = BEHIND % length
    for car in range(count):
        bit = _bit(position[car], shift, length)
        rows[u64(lane[car]), bit >> u64(6)] |= u64(1) << (bit & u64(63))
    # Repeat the start past the end, so that no window has to wrap.
    for row in range(len(rows)):
        head = rows[row, 0]
        for bit in range(length, length + 64, length):
            rows[row, bit >> 6] |= head << u64(bit & 63)
            rows[row, (bit >> 6) + 1] |= (head >> u64(1)) >> u64(63 - (bit & 63))


@kernel
def wipe(rows: Array, length: int, lane: Array, position: Array, count: int) -> None:
    """Undo `fill`, at a cost that the number of cars bounds however long the road is."""
    words = rows.shape[1]
    first = 0
    if words > count:
        first, shift = length >> 6, BEHIND % length
        for car in range(count):
            rows[u64(lane[car]), _bit(position[car], shift, length) >> u64(6)] = 0
    for row in range(len(rows)):
        for word in range(first, words):
            rows[row, word] = 0


@inlined
def window(rows: Array, lane: int, cell: int) -> int:
    row, word, offset = u64(lane), u64(cell) >> u64(6), u64(cell) & u64(63)
    spill = (rows[row, word + u64(1)] << u64(1)) << (u64(63) - offset)
    return (rows[row, word] >> offset) | spill


@inlined
def is_taken(cells: int, offset: int) -> bool:
    """Whether the cell `offset` cells ahead of the window's own is set."""
    return (u64(cells) >> u64(BEHIND + offset)) & u64(1) != 0


@inlined
def gap_ahead(cells: int) -> int:
    """Empty cells ahead, or AHEAD if no car is in view."""
    return _trailing_zeros((u64(cells) >> u64(BEHIND + 1)) | u64(1 << AHEAD))


@inlined
def gap_behind(cells: int) -> int:
    """Empty cells behind, or BEHIND if no car is in view."""
    return _leading_zeros((u64(cells) << u64(64 - BEHIND)) | u64(1 << (63 - BEHIND)))


@inlined
def count_ahead(cells: int) -> int:
    return _ones((u64(cells) >> u64(BEHIND + 1)) & u64((1 << AHEAD) - 1))
