"""One unit of a network for a whole vector of envs, which LLVM would not keep in a register."""

from typing import Any

from traffic_gym.engine.compiling.jit import VECTOR, Intrinsic


@Intrinsic
def weigh(
    typing: Any, weights: Any, bias: Any, units: Any, first: Any, count: Any, unit: Any, floor: Any
) -> Any:
    """units[unit] = max(weights[bias] + sum of weights[bias + 1 + k] * units[first + k], floor)

    Both arrays are contiguous float32 of shape (..., VECTOR), and k runs up to `count`.
    """
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    vector = ir.VectorType(ir.FloatType(), VECTOR)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def rows(argument: int, start: Any) -> Any:
            array = context.make_array(signature.args[argument])(context, builder, values[argument])
            return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [start])

        def row(start: Any, index: Any) -> Any:
            return builder.load(builder.gep(start, [index]), align=4)

        own, inputs = rows(0, values[1]), rows(2, values[3])
        total = cgutils.alloca_once_value(builder, builder.load(own, align=4))
        with cgutils.for_range(builder, values[4]) as loop:
            weight = row(own, builder.add(loop.index, loop.index.type(1)))
            product = builder.fmul(weight, row(inputs, loop.index))
            builder.store(builder.fadd(builder.load(total), product), total)
        least = ir.Constant(vector, None)
        for lane in range(VECTOR):
            least = builder.insert_element(least, values[6], ir.IntType(32)(lane))
        found = builder.load(total)
        found = builder.select(builder.fcmp_ordered(">", found, least), found, least)
        builder.store(found, rows(2, values[5]), align=4)
        return context.get_dummy_value()

    index = types.intp
    return types.void(weights, index, units, index, index, index, types.float32), generate
