"""Explicit SIMD over VECTOR cars at once, for loops that LLVM would not vectorise well.

`load` gives a vector. Arithmetic, comparisons, `min` and `max` act on each of its entries, so one
formula serves a car and a vector of cars alike. A comparison gives a mask, for `where` and `bits`.
Kernels call these intrinsics without the first argument, which is numba's typing context.
"""

from typing import Any

from traffic_gym.engine.compiler.jit import VECTOR as VECTOR
from traffic_gym.engine.compiler.jit import Intrinsic
from traffic_gym.engine.compiler.jit import f64 as f64

Vector = Any  # In kernels' annotations.


@Intrinsic
def load(typing: Any, values: Any, at: Any) -> Any:
    """Return `values[at : at + VECTOR]` of a contiguous array as a vector."""
    from numba import types

    from traffic_gym.engine.compiler.vector_type import VectorType, address

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(address(context, builder, values, *arguments), align=1)

    return VectorType(values.dtype)(values, types.intp), emit


@Intrinsic
def store(typing: Any, values: Any, at: Any, vector: Any) -> Any:
    """Set `values[at : at + VECTOR] = vector` in a contiguous array."""
    from numba import types

    from traffic_gym.engine.compiler.vector_type import VectorType, address

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], address(context, builder, values, *arguments[:2]), align=1)
        return context.get_dummy_value()

    return types.void(values, types.intp, VectorType(values.dtype)), emit


@Intrinsic
def filled(typing: Any, value: Any) -> Any:
    """Return a vector with `value` in every entry."""
    from numba import types

    from traffic_gym.engine.compiler.vector_type import VectorType

    vector = VectorType(types.unliteral(value))
    return vector(vector), _unchanged


@Intrinsic
def counting(typing: Any) -> Any:
    """Return the int32 vector 0, 1, 2 and so on."""
    from numba import types

    from traffic_gym.engine.compiler.vector_type import VectorType

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_value_type(signature.return_type)(list(range(VECTOR)))

    return VectorType(types.int32)(), emit


@Intrinsic
def cast(typing: Any, value: Any, kind: Any) -> Any:
    """Convert a number or a vector to another dtype, such as `f32`."""
    from traffic_gym.engine.compiler.vector_type import VectorType

    result = VectorType(kind.instance_type) if isinstance(value, VectorType) else kind.instance_type
    return result(result, kind), _unchanged


def _unchanged(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit no code: numba has already converted the argument to the signature's type."""
    return arguments[0]


@Intrinsic
def where(typing: Any, condition: Any, chosen: Any, other: Any) -> Any:
    """Select `chosen if condition else other` without a branch, by a mask or a single bool."""
    from traffic_gym.engine.compiler.vector_type import VectorType

    vectors = [kind for kind in (chosen, other) if isinstance(kind, VectorType)]
    result = vectors[0] if vectors else typing.unify_pairs(chosen, other)
    if isinstance(condition, VectorType) and not vectors:
        result = VectorType(result)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        found = builder.select(*arguments)
        found.set_metadata("unpredictable", builder.module.add_metadata([]))
        return found

    return result(condition, result, result), emit


def _permutable(context: Any) -> int:
    """Return how many numbers x86 permutes in one instruction: 16 with AVX-512, 8 with AVX2."""
    return VECTOR if "+avx512f" in context.codegen().magic_tuple()[2] else VECTOR // 2


@Intrinsic
def pickable(typing: Any) -> Any:
    """Return how many entries `picked` can index on this CPU. No result may depend on it."""
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.intp, _permutable(context))

    return types.intp(), emit


@Intrinsic
def picked(typing: Any, vector: Any, places: Any) -> Any:
    """Return `vector[places]`, for a vector of indices below `pickable()`."""
    from traffic_gym.engine.compiler.vector_type import permuted

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return permuted(builder, arguments[0], arguments[1], _permutable(context))

    return vector(vector, places), emit


@Intrinsic
def shifted(typing: Any, before: Any, vector: Any) -> Any:
    """Shift `vector` up by one entry, and fill the first with the last entry of `before`."""
    from traffic_gym.engine.compiler.vector_type import shuffled

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return shuffled(builder, arguments[0], arguments[1], range(VECTOR - 1, 2 * VECTOR - 1))

    return vector(vector, vector), emit


@Intrinsic
def summed(typing: Any, vector: Any) -> Any:
    """Sum a vector's entries, in the same order on every CPU."""
    from llvmlite import ir
    from numba import types

    from traffic_gym.engine.compiler.vector_type import shuffled

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        add = builder.fadd if isinstance(vector.dtype, types.Float) else builder.add
        found, half = arguments[0], VECTOR // 2
        while half:
            found = add(found, shuffled(builder, found, found, [k ^ half for k in range(VECTOR)]))
            half //= 2
        return builder.extract_element(found, ir.IntType(32)(0))

    return vector.dtype(vector), emit


@Intrinsic
def square_root(typing: Any, vector: Any) -> Any:
    from llvmlite import ir
    from numba.core import cgutils

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = arguments[0].type, f"llvm.sqrt.v{VECTOR}f{vector.dtype.bitwidth}"
        root = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(root, arguments)

    return vector(vector), emit


@Intrinsic
def bits(typing: Any, mask: Any) -> Any:
    """Pack a mask into an integer, whose lowest bit is the mask's first entry."""
    from llvmlite import ir
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(arguments[0], ir.IntType(VECTOR)), ir.IntType(64))

    return types.int64(mask), emit


def _bit_counter(instruction: str) -> Any:
    """Wrap one of LLVM's bit-counting instructions, for which numba has no public name."""

    def define(typing: Any, value: Any) -> Any:
        from numba import types

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            flags = [] if instruction == "ctpop" else [context.get_constant(types.boolean, False)]
            return getattr(builder, instruction)(arguments[0], *flags)

        return types.int64(types.uint64), emit

    return Intrinsic(define)


trailing_zeros, leading_zeros, ones = map(_bit_counter, ("cttz", "ctlz", "ctpop"))


@Intrinsic
def prefetch(typing: Any, values: Any, at: Any) -> Any:
    """Prefetch the cache line of `values[at]` in a contiguous array. `at` may lie past the end."""
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(values)(context, builder, arguments[0]).data
        line = builder.bitcast(builder.gep(start, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # The flags mean: for reading, with moderate locality, into the data cache.
        builder.call(function, [line, *map(cgutils.int32_t, (0, 2, 1))])
        return context.get_dummy_value()

    return types.void(values, types.intp), emit


@Intrinsic
def slide(typing: Any, values: Any, source: Any, target: Any, count: Any) -> Any:
    """Move `count` entries of a contiguous array from `source` to `target`. They may overlap."""
    from numba import types
    from numba.core import cgutils

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        start, end = (builder.gep(array.data, [at]) for at in arguments[1:3])
        cgutils.raw_memmove(builder, end, start, arguments[3], array.itemsize)
        return context.get_dummy_value()

    return types.void(values, types.intp, types.intp, types.intp), emit
