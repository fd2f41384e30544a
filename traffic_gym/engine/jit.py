"""How kernels are compiled and cached."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache

from traffic_gym.core.errors import InputError
from traffic_gym.engine.compile_notice import tell_if_slow

Function = TypeVar("Function", bound=Callable[..., Any])

# numba widens integer arithmetic to 64 bits. Casting back doubles the width of a vector loop,
# and an unsigned index spares the test for a negative one.
i16: Any = np.int16
i32: Any = np.int32
u32: Any = np.uint32
u64: Any = np.uint64
f32: Any = np.float32

VECTOR = 16
_SHARED = [
    Path(__file__).with_stem(n) for n in ("jit", "measures", "noise", "scaling", "transpose")
]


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


@cache
def _fingerprint(folder: Path) -> str:
    """Of all that a kernel in `folder` may call: the files beside it, and the engine's helpers."""
    digest = sha256(str(numba.config.BOUNDSCHECK).encode())
    for source in [*_SHARED, *sorted(folder.glob("*.py"))]:
        with suppress(OSError):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:10]


def _compile(function: Function, inline: bool) -> Function:
    if numba.config.DISABLE_JIT:
        return _cannot_run  # type: ignore[return-value]
    # numba names cache files after the function, and notices neither an edit to a callee in
    # another file nor a change of bounds checking. The fingerprint covers both.
    function.__qualname__ += f"_{_fingerprint(Path(inspect.getfile(function)).parent)}"
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    compiled = numba.njit(forceinline=inline, **options)(function)
    tell_if_slow(compiled)
    with suppress(RuntimeError):  # There is no writable cache folder.
        compiled._cache = _ForgivingCache(function)
    return compiled


def _cannot_run(*arguments: Any) -> None:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but the roads cannot run uncompiled: they use machine "
        "instructions and integers that wrap round. Unset it."
    )


def kernel(function: Function) -> Function:
    """Compile with numba on first call. A kernel cannot allocate: its arrays are handed in."""
    return _compile(function, inline=False)


def inlined(function: Function) -> Function:
    """A kernel that is merged into its callers, for work done once a car."""
    return _compile(function, inline=True)


@inlined
def whole_vectors(count: int) -> int:
    """`count` rounded up, so that a loop needs no slow tail. Its arrays must have the room."""
    return (count + VECTOR - 1) & -VECTOR


def entry_point(compiled: Any, arguments: tuple[Any, ...]) -> Callable[..., None]:
    """A kernel's machine code, for a caller that always passes arguments of the same types.

    Working out the types of named tuples on each call takes longer than a small road's step.
    """
    if not isinstance(compiled, numba.core.dispatcher.Dispatcher):
        return compiled
    return compiled.compile(tuple(map(numba.typeof, arguments)))
