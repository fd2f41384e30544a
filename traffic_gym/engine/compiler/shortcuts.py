"""Speed-ups that rely on numba's private classes. `dispatchers` does without them if they fail."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.cpu import CPUTargetOptions
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral

# Without numba's runtime, a kernel counts no references to its arrays, and cannot allocate.
OPTIONS = {"no_cfunc_wrapper": True, "_nrt": False}
if _unknown := [name for name in OPTIONS if not hasattr(CPUTargetOptions, name)]:
    raise ImportError(f"numba has no option {_unknown[0]}.")


def cache_forgivingly(dispatcher: Any) -> None:
    dispatcher._cache = _ForgivingCache(dispatcher.py_func)


def callee(function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """Return a dispatcher that stops at LLVM's IR, which each caller links into its own code.

    An ordinary dispatcher also wraps the function for Python, optimises it and emits machine code.
    Every caller repeats the last two, which nearly doubles the time that a road takes to compile.
    """
    return _Callee(function, {}, {**options, **OPTIONS, "nopython": True}, _IrOnlyCompiler)


class _ForgivingCache(FunctionCache):
    """A cache that ignores errors: it only saves time, so a damaged or full one must not raise."""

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
    def get_call_template(self, arguments: Any, named: Any) -> Any:
        """Drop literal types, or numba would compile again for each constant that is passed."""
        return super().get_call_template(tuple(map(unliteral, arguments)), named)

    def add_overload(self, result: Any) -> None:
        key = object()  # Overloads are looked up by entry point, and this one has none.
        self.targetctx.insert_user_function(key, result.fndesc, [result.library])
        self.overloads[tuple(result.signature.args)] = result._replace(entry_point=key)


class _IrOnlyCompiler(Compiler):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _IrOnlyLibrary(self.state.targetctx.codegen(), function.__qualname__)
        self.state.flags.no_compile = self.state.flags.no_cpython_wrapper = True
        return super().compile_extra(function)


class _IrOnlyLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
