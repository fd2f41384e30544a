"""Loops that LLVM does not vectorise by itself. Sums keep one order, so every CPU agrees."""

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


@Intrinsic
def argmax_down(typing: Any, scores: Any, chosen: Any) -> Any:
    """chosen[:] = scores.argmax(axis=0), if no score is NaN.

    Both are contiguous: (row, VECTOR) float32, and at least VECTOR int32.
    """
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    floats, wholes = ir.VectorType(ir.FloatType(), VECTOR), ir.VectorType(ir.IntType(32), VECTOR)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, target = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        rows = builder.bitcast(source.data, floats.as_pointer())
        most = cgutils.alloca_once_value(builder, builder.load(rows, align=4))
        best, row = (cgutils.alloca_once_value(builder, wholes(None)) for _ in range(2))
        with cgutils.for_range(builder, builder.extract_value(source.shape, 0)) as loop:
            score = builder.load(builder.gep(rows, [loop.index]), align=4)
            wins = builder.fcmp_ordered(">", score, builder.load(most))
            builder.store(builder.select(wins, score, builder.load(most)), most)
            builder.store(builder.select(wins, builder.load(row), builder.load(best)), best)
            builder.store(builder.add(builder.load(row), wholes([1] * VECTOR)), row)
        builder.store(
            builder.load(best), builder.bitcast(target.data, wholes.as_pointer()), align=4
        )
        return context.get_dummy_value()

    return types.void(scores, chosen), generate


@Intrinsic
def total(typing: Any, values: Any) -> Any:
    """The sum of a contiguous float32 array whose length is a multiple of VECTOR."""
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    vector = ir.VectorType(ir.FloatType(), VECTOR)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        start = builder.bitcast(array.data, vector.as_pointer())
        sums = cgutils.alloca_once_value(builder, ir.Constant(vector, None))
        vectors = builder.udiv(array.nitems, array.nitems.type(VECTOR))
        with cgutils.for_range(builder, vectors) as loop:
            part = builder.load(builder.gep(start, [loop.index]), align=4)
            builder.store(builder.fadd(builder.load(sums), part), sums)
        found, half = builder.load(sums), VECTOR // 2
        while half:
            lanes = ir.Constant(
                ir.VectorType(ir.IntType(32), VECTOR), [k ^ half for k in range(VECTOR)]
            )
            found, half = (
                builder.fadd(found, builder.shuffle_vector(found, found, lanes)),
                half // 2,
            )
        return builder.extract_element(found, ir.IntType(32)(0))

    return types.float32(values), generate


@Intrinsic
def slide(typing: Any, values: Any, source: Any, target: Any, count: Any) -> Any:
    """values[target : target + count] = values[source : source + count], in a contiguous array."""
    from numba import types
    from numba.core import cgutils

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        start, end = (builder.gep(array.data, [at]) for at in arguments[1:3])
        cgutils.raw_memmove(builder, end, start, arguments[3], array.itemsize)
        return context.get_dummy_value()

    return types.void(values, types.intp, types.intp, types.intp), generate
