"""Decorators that declare numba kernels. numba is slow to import, so the first call imports it."""

import gc
from collections.abc import Callable
from functools import cached_property, update_wrapper
from types import FunctionType
from typing import Any, TypeVar

import numpy as np

from traffic_gym.core.arrays import VECTOR as VECTOR
from traffic_gym.engine.compiler.cache_key import cache_key

Function = TypeVar("Function", bound=Callable[..., Any])

# numba widens integer arithmetic to 64 bits. Casting back doubles the width of a vector loop,
# and an unsigned index avoids the check for a negative index.
i16: Any = np.int16
i32: Any = np.int32
u32: Any = np.uint32
u64: Any = np.uint64
f32: Any = np.float32
f64: Any = np.float64


class _Kernel:
    """A lazy proxy for a numba dispatcher, which is built on first use."""

    def __init__(self, function: Callable[..., Any], inline: bool) -> None:
        update_wrapper(self, function)
        self._function, self._inline = function, inline
        self._cache_key = cache_key(function)  # Hash the files now, before they can be edited.

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.dispatcher(*arguments, **named)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "dispatcher":
            raise AttributeError(name)
        return getattr(self.dispatcher, name)

    def __reduce__(self) -> str:
        return self._function.__name__

    @cached_property
    def dispatcher(self) -> Any:
        from traffic_gym.engine.compiler.dispatchers import python_dispatcher

        return python_dispatcher(self._function, self._cache_key, self._inline)

    @cached_property
    def _numba_type_(self) -> Any:
        """The type that numba gives this object when another kernel calls it."""
        from traffic_gym.engine.compiler.dispatchers import callee_dispatcher

        self._callee = callee_dispatcher(self._function, self._inline)  # The type holds it weakly.
        return self._callee._numba_type_


class Intrinsic:
    """A lazy `numba.extending.intrinsic`, defined when a kernel that calls it is compiled."""

    def __init__(self, define: Callable[..., Any]) -> None:
        self._define = define

    def __call__(self, *arguments: Any) -> Any:
        raise TypeError("Only a kernel can call an intrinsic.")

    @cached_property
    def _numba_type_(self) -> Any:
        from numba.core.registry import cpu_target
        from numba.extending import intrinsic

        self._defined, typing = intrinsic(self._define), cpu_target.typing_context
        typing.refresh()
        return typing.resolve_value_type(self._defined)


def _compile(function: Function, inline: bool) -> Function:
    lazy: Any = _Kernel(function, inline)
    # A user's kernel may print, or be sent to a worker by value. That takes a real dispatcher.
    return lazy if function.__module__.startswith("traffic_gym.") else lazy.dispatcher


def kernel(function: Function) -> Function:
    """Compile a function with numba on its first call. It cannot allocate: pass its arrays in."""
    return _compile(function, inline=False)


def inlined(function: Function) -> Function:
    """Declare a kernel that is inlined into its callers, for work that is done once per car."""
    return _compile(function, inline=True)


def on_arrays(formula: Any) -> Callable[..., Any]:
    """Turn a kernel of plain arithmetic, `min` and `max` into a NumPy function of arrays."""
    source = formula.__wrapped__
    names = {**source.__globals__, "min": np.minimum, "max": np.maximum}
    return FunctionType(source.__code__, names)


@inlined
def whole_vectors(count: int) -> int:
    """Round `count` up to a multiple of VECTOR, to spare a loop its scalar tail. Pad arrays too."""
    return (count + VECTOR - 1) & -VECTOR


def entry_point(compiled: Any, arguments: tuple[Any, ...]) -> Callable[..., None]:
    """Compile a kernel for the types of `arguments`. Every call of the result must pass those.

    Inferring the types of named tuples on each call takes longer than a small road's step.
    """
    if not hasattr(compiled, "compile"):
        return compiled
    from numba import typeof

    collecting = gc.isenabled()
    gc.disable()  # Compiling makes so many objects that collecting takes a tenth of its time.
    try:
        return compiled.compile(tuple(map(typeof, arguments)))
    finally:
        if collecting:
            gc.enable()
