"""What threads need inside kernels, where there is no Python: atomics, and calls by address."""

from typing import Any

from traffic_gym.engine.compiler.jit import Intrinsic

# By CPU: the LLVM intrinsic that idles, and its arguments.
_PAUSES: dict[str, tuple[Any, ...]] = {
    "x86_64": ("llvm.x86.sse2.pause",),
    **dict.fromkeys(("aarch64", "arm64"), ("llvm.aarch64.isb", 15)),
}


def _entry(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


@Intrinsic
def atomic_read(typing: Any, values: Any, index: Any) -> Any:
    """Read `values[index]` of a contiguous int64 array that other threads write."""
    from numba import types

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_entry(context, builder, values, *arguments), "seq_cst", 8)

    return types.int64(values, types.intp), emit


def _atomic_update(operation: str) -> Any:
    def define(typing: Any, values: Any, index: Any, operand: Any) -> Any:
        from numba import types

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            entry = _entry(context, builder, values, *arguments[:2])
            return builder.atomic_rmw(operation, entry, arguments[2], "seq_cst")

        return types.int64(values, types.intp, types.int64), emit

    return Intrinsic(define)


# Called as (values, index, operand). Both return the entry's earlier value.
atomic_add, atomic_swap = map(_atomic_update, ("add", "xchg"))


@Intrinsic
def pause(typing: Any) -> Any:
    """Idle for some tens of nanoseconds in a busy wait."""
    from llvmlite import binding, ir
    from numba import types
    from numba.core import cgutils

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        machine = binding.get_process_triple().partition("-")[0]
        if machine in _PAUSES:
            name, *numbers = _PAUSES[machine]
            kind = ir.FunctionType(ir.VoidType(), [cgutils.int32_t] * len(numbers))
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            builder.call(function, [*map(cgutils.int32_t, numbers)])
        return context.get_dummy_value()

    return types.void(), emit


@Intrinsic
def call_c(typing: Any, address: Any, integers: Any) -> Any:
    """Call the C function at `address` with a tuple of integers or pointers. Drop its result."""
    from llvmlite import ir
    from numba import types
    from numba.core import cgutils

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.intp_t] * len(integers))
        function = builder.inttoptr(arguments[0], kind.as_pointer())
        builder.call(function, cgutils.unpack_tuple(builder, arguments[1]))
        return context.get_dummy_value()

    return types.void(types.intp, types.UniTuple(types.intp, len(integers))), emit
