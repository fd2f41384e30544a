"""numba's side of a kernel: its options, its cache, and a short way for one that others call."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from traffic_gym.core.errors import InputError
from traffic_gym.engine.compiling.compile_notice import tell_if_slow

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def for_python(function: Callable[..., Any], key: str | None, inline: bool) -> Any:
    """An ordinary dispatcher, cached under `key` if there is one."""
    if numba.config.DISABLE_JIT:
        return _cannot_run
    # numba would not notice a change of bounds checking.
    function.__qualname__ += f"_{key}" * bool(key) + "_checked" * bool(numba.config.BOUNDSCHECK)
    compiled = numba.njit(forceinline=inline, **_OPTIONS)(function)
    tell_if_slow(compiled)
    if key:
        with suppress(RuntimeError):  # There is no writable cache folder.
            compiled._cache = _ForgivingCache(function)
    return compiled


def for_kernels(function: Callable[..., Any], inline: bool) -> Any:
    """A dispatcher that stops at LLVM's IR, which each caller links into its own code.

    An ordinary one also wraps it for Python, optimises it and makes machine code. Every caller
    repeats the last two, which nearly doubles the time that a road takes to compile.
    """
    options = {**_OPTIONS, "nopython": True, "forceinline": inline}
    return _Callee(function, {}, options, _StoppingAtIr)


def _cannot_run(*arguments: Any) -> None:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but the roads cannot run uncompiled: they use machine "
        "instructions and integers that wrap round. Unset it."
    )


class _ForgivingCache(FunctionCache):
    """A cache only saves time, so one that is damaged or full must not stop anything."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _Callee(CPUDispatcher):
    def add_overload(self, result: Any) -> None:
        key = object()  # Callers look it up by its entry point, and it has none.
        self.targetctx.insert_user_function(key, result.fndesc, [result.library])
        self.overloads[tuple(result.signature.args)] = result._replace(entry_point=key)


class _StoppingAtIr(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _ForLinking(self.state.targetctx.codegen(), function.__qualname__)
        self.state.flags.no_compile = self.state.flags.no_cpython_wrapper = True
        return super().compile_extra(function)


class _ForLinking(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
