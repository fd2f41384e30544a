"""Transposing a kernel's (feature, env) observations into the (env, feature) that users expect.

It works on tiles, since copying one number at a time costs more than the physics.
"""

from collections.abc import Iterable
from typing import Any

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.jit import Intrinsic, kernel

TILE = 8
_HALF = 4
# Shuffle orders that interleave two vectors within each half: the low pairs, then the high pairs.
_ZIPS = (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)


@Intrinsic
def _transpose_tile(typing_context: Any, source: Any, target: Any, row: Any, column: Any) -> Any:
    """Transpose the 8 x 8 float32 tile at `source[row, column]` into `target[column, row]`.

    Both arrays must have contiguous rows.
    """
    from llvmlite import ir
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def pointer(which: int, row: int, column: int, lanes: int) -> Any:
            array = context.make_array(signature.args[which])(context, builder, arguments[which])
            stride = builder.extract_value(array.strides, 0)
            down = builder.mul(stride, builder.add(arguments[2 + which], stride.type(row)))
            across = builder.add(arguments[3 - which], stride.type(column))
            start = builder.gep(array.data, [across])
            address = builder.add(builder.ptrtoint(start, stride.type), down)
            return builder.inttoptr(address, ir.VectorType(ir.FloatType(), lanes).as_pointer())

        def shuffled(upper: Any, lower: Any, order: Iterable[int]) -> Any:
            lanes = ir.VectorType(ir.IntType(32), TILE)(list(order))
            return builder.shuffle_vector(upper, lower, lanes)

        # Moving numbers between a vector's halves is slow, so the loads do it.
        for first in (0, _HALF):
            halves = [builder.load(pointer(0, i, first, _HALF), align=4) for i in range(TILE)]
            rows = [shuffled(halves[i], halves[i + _HALF], range(TILE)) for i in range(_HALF)]
            for _ in range(2):  # Two perfect shuffles transpose 2^2 rows.
                rows = [shuffled(rows[i], rows[i + 2], order) for i in (0, 1) for order in _ZIPS]
            for j, values in enumerate(rows):
                builder.store(values, pointer(1, first + j, 0, TILE), align=4)

    return types.void(source, target, types.intp, types.intp), emit


@kernel
def transpose(columns: Array, rows: Array) -> None:
    """Set rows[env, feature] = columns[feature, env] for every env that `rows` has."""
    envs, features = rows.shape
    if min(envs, features) < TILE:
        for feature in range(features):
            for env in range(envs):
                rows[env, feature] = columns[feature, env]
        return
    for env in range(0, envs, TILE):
        for feature in range(0, features, TILE):
            # Along each axis, the last tile overlaps the one before it.
            _transpose_tile(columns, rows, min(feature, features - TILE), min(env, envs - TILE))
