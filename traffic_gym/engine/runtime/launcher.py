"""Handing a road's compiled kernel to the thread pool, which calls plain C functions.

The launcher puts the kernel's arguments in a frame on its stack. Its `part` function loads them
again, and calls the kernel's machine code by its address, so that no road is compiled twice.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from traffic_gym.core.arrays import Array
from traffic_gym.engine.compiler.dispatchers import python_dispatcher
from traffic_gym.engine.compiler.jit import entry_point
from traffic_gym.engine.runtime.thread_pool import ThreadPool, run_job

_SCRATCH, _FIRST, _LAST = 2, 3, 4  # Among a kernel's arguments.
_INTEGER = cgutils.intp_t
_JOB_TYPES = (types.int64[:, ::1], *[types.intp] * 5)


def on_threads(kernel: Any, sample: tuple[Any, ...], scratches: list[Any]) -> Callable[..., None]:
    """Return `kernel` as a function that shares its range among a thread for each scratch.

    Its arguments must have the types of those in `sample`.
    """
    compiled, threads = _overload(kernel, tuple(map(numba.typeof, sample))), len(scratches)
    addresses = _address(_overload(run_job, _JOB_TYPES)), _address(compiled)
    memory = np.array([[array.ctypes.data for array in own] for own in scratches], np.int64)
    types_only = addresses, memory, np.zeros((1, 1), np.int64), threads, sample
    launch = entry_point(_launch_for(compiled.signature.return_type), types_only)

    def call(*arguments: Any) -> None:
        pool = ThreadPool.borrow(len(scratches))  # Naming them here keeps their memory alive.
        try:
            launch(addresses, memory, pool.table, threads, arguments)
        finally:
            pool.give_back()

    return call


def _overload(kernel: Any, argument_types: tuple[Any, ...]) -> Any:
    kernel.compile(argument_types)
    return kernel.overloads[argument_types]


def _address(overload: Any) -> int:
    return int(overload.library.get_pointer_to_function(overload.fndesc.llvm_func_name))


@cache
def _launch_for(result_type: Any) -> Any:
    @intrinsic
    def call(typing: Any, addresses: Any, memory: Any, table: Any, threads: Any, given: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            _emit_launch(context, builder, signature.args, values, result_type)
            return context.get_dummy_value()

        return types.void(addresses, memory, table, threads, given), emit

    def launch(addresses: Any, memory: Array, table: Array, threads: int, given: Any) -> None:
        call(addresses, memory, table, threads, given)

    # Not cached: numba's index would name every road's types, and so import users' modules.
    return python_dispatcher(launch, None, inline=False)


def _emit_launch(context: Any, builder: Any, kinds: Any, values: Any, result_type: Any) -> None:
    addresses, memory, table, threads, arguments = values
    memory = context.make_array(kinds[1])(context, builder, memory).data
    job_address, kernel_address = cgutils.unpack_tuple(builder, addresses)
    no_error = cgutils.int32_t(0), cgutils.voidptr_t(None)
    content = cgutils.make_anonymous_struct(builder, [kernel_address, memory, arguments, *no_error])
    frame = cgutils.alloca_once_value(builder, content)
    part = _define_part(context, builder.module, frame.type, kinds[4], result_type)

    pointers = (builder.ptrtoint(pointer, _INTEGER) for pointer in (part, frame))
    ends = (builder.extract_value(arguments, index) for index in (_FIRST, _LAST))
    job = table, *pointers, *ends, threads
    status = _call(context, builder, job_address, types.none, _JOB_TYPES, job)
    *_, code, error = cgutils.unpack_tuple(builder, builder.load(frame), len(content.type))
    with builder.if_then(cgutils.is_not_null(builder, code), likely=False):
        error = builder.bitcast(error, status.excinfoptr.type)
        failure = status._replace(code=code, excinfoptr=error)
        context.call_conv.return_status_propagate(builder, failure)


def _define_part(context: Any, module: Any, frame_type: Any, kinds: Any, result_type: Any) -> Any:
    """Define `part(frame, thread, first, last)`, which leaves a kernel's error in the frame."""
    kind = ir.FunctionType(ir.VoidType(), [frame_type, *[_INTEGER] * 3])
    part = ir.Function(module, kind, module.get_unique_name("part"))
    part.linkage = "internal"
    builder = ir.IRBuilder(part.append_basic_block())
    frame, thread, first, last = part.args
    address, memory, given = (
        builder.load(cgutils.gep_inbounds(builder, frame, 0, field)) for field in range(3)
    )
    arguments, scratch_kinds = cgutils.unpack_tuple(builder, given, len(kinds)), kinds[_SCRATCH]
    own = builder.gep(memory, [builder.mul(thread, _INTEGER(len(scratch_kinds)))])
    for index, array_kind in enumerate(scratch_kinds):
        value = builder.extract_value(arguments[_SCRATCH], index)
        array = context.make_array(array_kind)(context, builder, value)
        start = builder.load(builder.gep(own, [_INTEGER(index)]))
        array.data = builder.inttoptr(start, array.data.type)
        arguments[_SCRATCH] = builder.insert_value(arguments[_SCRATCH], array._getvalue(), index)
    arguments[_FIRST], arguments[_LAST] = first, last

    status = _call(context, builder, address, result_type, tuple(kinds), arguments)
    with builder.if_then(status.is_error, likely=False):
        error = builder.bitcast(status.excinfoptr, cgutils.voidptr_t)
        for field, value in enumerate((status.code, error), start=3):
            builder.store(value, cgutils.gep_inbounds(builder, frame, 0, field))
    builder.ret_void()
    return part


def _call(
    context: Any, builder: Any, address: Any, result_type: Any, kinds: Any, values: Any
) -> Any:
    """Call a compiled function by its address, and return numba's status of that call."""
    kind = context.call_conv.get_function_type(result_type, kinds)
    function = builder.inttoptr(address, kind.as_pointer())
    return context.call_conv.call_function(builder, function, result_type, kinds, values)[0]
