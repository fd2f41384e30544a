"""The numba type behind `simd`: a vector of VECTOR numbers, with the operators of one number.

A scalar operand is broadcast to every entry, and takes the vector's precision. The operators emit
LLVM's generic vector code, which compiles for any CPU with the same results.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, lower_cast, models, register_model

from traffic_gym.core.arrays import VECTOR

# By operator, LLVM's instruction for floats, for signed integers, and for all others.
_ARITHMETIC = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "truediv": ("fdiv", None, None),
    "and": (None, "and_", "and_"),
    "or": (None, "or_", "or_"),
    "xor": (None, "xor", "xor"),
    "lshift": (None, "shl", "shl"),
    "rshift": (None, "ashr", "lshr"),
}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


class VectorType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"VectorType({dtype})")


@register_model(VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        entry = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(entry, VECTOR))


def shuffled(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    """Emit the entries of `first` and `second`, joined end to end, at the indices `order`."""
    indices = ir.VectorType(ir.IntType(32), len(order))(list(order))
    return builder.shuffle_vector(first, second, indices)


def permuted(builder: Any, values: Any, places: Any, width: int) -> Any:
    """Emit `values[places]`, for indices below `width`, which is VECTOR or half of it."""
    source, parts = shuffled(builder, values, values, range(width)), []
    for start in range(0, VECTOR, width):
        own = shuffled(builder, places, places, range(start, start + width))
        within, found = builder.and_(own, own.type([width - 1] * width)), source.type(None)
        for at in map(ir.IntType(32), range(width)):
            entry = builder.extract_element(source, builder.extract_element(within, at))
            found = builder.insert_element(found, entry, at)
        parts.append(found)
    return shuffled(builder, parts[0], parts[-1], range(VECTOR))


@lower_cast(types.Number, VectorType)
@lower_cast(types.Boolean, VectorType)
def _broadcast(context: Any, builder: Any, source: Any, target: VectorType, value: Any) -> Any:
    blank = context.get_value_type(target)(None)
    entry = context.cast(builder, value, source, target.dtype)
    first = builder.insert_element(blank, entry, ir.IntType(32)(0))
    return shuffled(builder, first, blank, [0] * VECTOR)


@lower_cast(VectorType, VectorType)
def _convert(context: Any, builder: Any, source: VectorType, target: VectorType, value: Any) -> Any:
    old, new = source.dtype, target.dtype
    grows = getattr(new, "bitwidth", 1) > getattr(old, "bitwidth", 1)
    signed = getattr(old, "signed", False)
    if isinstance(old, types.Float):
        name = ("fpext" if grows else "fptrunc") if isinstance(new, types.Float) else "fptosi"
    elif isinstance(new, types.Float):
        name = "sitofp" if signed else "uitofp"
    else:
        name = ("sext" if signed else "zext") if grows else "trunc"
    kind = context.get_value_type(target)
    return value if kind == value.type else getattr(builder, name)(value, kind)


def address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    """Emit a pointer to the vector at index `at` of a contiguous 1-D array of type `kind`."""
    array = context.make_array(kind)(context, builder, array)
    for index in (at, builder.add(at, at.type(VECTOR - 1))) if context.enable_boundscheck else ():
        cgutils.do_boundscheck(context, builder, index, array.nitems)
    entries = ir.VectorType(context.get_data_type(kind.dtype), VECTOR)
    return builder.bitcast(builder.gep(array.data, [at]), entries.as_pointer())


def _compare(builder: Any, dtype: Any, sign: str, values: Any) -> Any:
    if isinstance(dtype, types.Float):
        return builder.fcmp_ordered(sign, *values)
    return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(sign, *values)


def _define(function: Any, count: int, emit: Callable[..., Any], is_test: bool = False) -> None:
    """Overload `function` for `count` vectors of one type, with `emit(builder, dtype, values)`."""

    @infer_global(function)
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            vectors = {kind for kind in arguments if isinstance(kind, VectorType)}
            if len(vectors) != 1 or len(arguments) != count:
                return None
            (vector,) = vectors
            return (VectorType(types.boolean) if is_test else vector)(*[vector] * count)

    @lower_builtin(function, *[VectorType] * count)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, signature.args[0].dtype, values)


def _instruction(names: tuple[Any, ...]) -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, values: Any) -> Any:
        kind = 0 if isinstance(dtype, types.Float) else 1 if getattr(dtype, "signed", 0) else 2
        return getattr(builder, names[kind])(*values)

    return emit


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, dtype, values: _compare(builder, dtype, sign, values)


def _selection(sign: str) -> Callable[..., Any]:
    return lambda builder, dtype, both: builder.select(_compare(builder, dtype, sign, both), *both)


for _name, _instructions in _ARITHMETIC.items():
    for _form in (f"__{_name}__", f"__i{_name}__"):
        _define(getattr(operator, _form), 2, _instruction(_instructions))
for _name, _sign in _COMPARISONS.items():
    _define(getattr(operator, _name), 2, _comparison(_sign), is_test=True)
_define(min, 2, _selection("<"))
_define(max, 2, _selection(">"))
_define(operator.neg, 1, _instruction(("fneg", "neg", "neg")))
_define(operator.invert, 1, lambda builder, _, one: builder.xor(*one, one[0].type([-1] * VECTOR)))
