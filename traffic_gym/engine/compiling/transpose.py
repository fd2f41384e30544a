"""Turning a block's (feature, env) columns into the (env, feature) rows that users expect.

Done one number at a time, this costs more than the physics.
"""

from typing import Any

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiling.jit import Intrinsic, kernel

_SIDE = 8


@Intrinsic
def _transpose_tile(typing_context: Any, source: Any, target: Any) -> Any:
    """Transpose the top left 8 x 8 float32 of arrays with contiguous rows, in vector registers."""
    from llvmlite import ir
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), _SIDE)

        def row_pointers(which: int) -> list[Any]:
            array = context.make_array(signature.args[which])(context, builder, arguments[which])
            stride = builder.extract_value(array.strides, 0)
            start = builder.ptrtoint(array.data, stride.type)
            rows = (builder.add(start, builder.mul(stride, stride.type(i))) for i in range(_SIDE))
            return [builder.inttoptr(row, vector.as_pointer()) for row in rows]

        def zipped(upper: Any, lower: Any, first: int) -> Any:
            order = [first + lane // 2 + _SIDE * (lane % 2) for lane in range(_SIDE)]
            return builder.shuffle_vector(upper, lower, ir.VectorType(ir.IntType(32), _SIDE)(order))

        rows, half = [builder.load(row, align=4) for row in row_pointers(0)], _SIDE // 2
        for _ in range(3):  # Three perfect shuffles transpose 2^3 rows.
            rows = [zipped(rows[i], rows[i + half], at) for i in range(half) for at in (0, half)]
        for row, pointer in zip(rows, row_pointers(1), strict=True):
            builder.store(row, pointer, align=4)

    return types.void(source, target), emit


@kernel
def transpose(columns: Array, rows: Array) -> None:
    """Set rows[env, feature] = columns[feature, env] for every env that `rows` has."""
    envs, features = rows.shape
    tiled = envs - envs % _SIDE if features >= _SIDE else 0
    for env in range(0, tiled, _SIDE):
        for feature in range(0, features, _SIDE):
            first = min(feature, features - _SIDE)  # The last tile overlaps the one before.
            _transpose_tile(columns[first:, env:], rows[env:, first:])
    for feature in range(features):
        for env in range(tiled, envs):
            rows[env, feature] = columns[feature, env]
