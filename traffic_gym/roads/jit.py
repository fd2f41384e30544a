"""How kernels are compiled and cached."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# numba widens integer arithmetic to 64 bits. Casting back doubles the width of a vector loop,
# and an unsigned index spares the test for a negative one.
i16: Any = np.int16
i32: Any = np.int32
u32: Any = np.uint32
u64: Any = np.uint64
f32: Any = np.float32

VECTOR = 16


@cache
def _fingerprint() -> str:
    package = Path(__file__).parent.parent
    digest = sha256(str(numba.config.BOUNDSCHECK).encode())
    for source in sorted([*package.glob("roads/*.py"), *package.glob("tasks/*/kernel.py")]):
        digest.update(source.read_bytes())
    return digest.hexdigest()[:10]


def _compile(function: Function, inline: bool) -> Function:
    # numba names cache files after the function, and notices neither an edit to a callee in
    # another file nor a change of bounds checking. The fingerprint covers both.
    function.__qualname__ += f"_{_fingerprint()}"
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    compiled = numba.njit(forceinline=inline, **options)(function)
    # This fails with no writable cache folder, or with the JIT switched off.
    with suppress(RuntimeError, AttributeError):
        compiled.enable_caching()
    return compiled


def kernel(function: Function) -> Function:
    """Compile on first call. Kernels cannot allocate, so they need no reference counting."""
    return _compile(function, inline=False)


def inlined(function: Function) -> Function:
    """A kernel that is merged into its callers, for work done once a car."""
    return _compile(function, inline=True)


@inlined
def whole_vectors(count: int) -> int:
    """`count` rounded up, so that a loop needs no slow tail. Its arrays must have the room."""
    return (count + VECTOR - 1) & -VECTOR


_entry_points: dict[Callable[..., None], Callable[..., None]] = {}


def entry_point(compiled: Any, arguments: tuple[Any, ...]) -> Callable[..., None]:
    """A kernel's machine code, for a caller that always passes arguments of the same types.

    Working out the types of named tuples on each call takes longer than a small road's step.
    """
    found = _entry_points.get(compiled)
    if found is None:
        types = tuple(map(numba.typeof, arguments))
        found = compiled if numba.config.DISABLE_JIT else compiled.compile(types)
        _entry_points[compiled] = found
    return found
