"""Building kernels' numba dispatchers, and telling a user at a terminal when compiling is slow.

If the speed-ups in `shortcuts.py` do not fit the installed numba, kernels use a plain `njit`.
"""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from threading import Timer
from typing import Any
from weakref import WeakSet

import numba
from numba.core import event

from traffic_gym.core.errors import InputError
from traffic_gym.engine.compiler import vector_type as vector_type  # Registers a numba type.

PATIENCE = 2.0  # Seconds of compiling, over all kernels, before the notice is printed.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_NOTICE = (
    "traffic_gym is compiling for this machine. It keeps the result, so later runs start fast."
)


class _Notice(event.Listener):
    """Prints `_NOTICE` once `kernels` have compiled for `PATIENCE`. Cache loads do not count.

    numba compiles under one lock, so the events of different threads do not interleave.
    """

    def __init__(self) -> None:
        self.kernels: WeakSet[Any] = WeakSet()
        self._spent, self._printed = 0.0, False
        self._outermost: Any = None

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"] in self.kernels
        if ours and not self._outermost and not self._printed and os.isatty(2):
            self._outermost, self._since = started.data, time.monotonic()
            self._timer = Timer(PATIENCE - self._spent, self._print)
            self._timer.daemon = True
            self._timer.start()

    def on_end(self, ended: Any) -> None:
        if ended.data is self._outermost:
            self._timer.cancel()
            self._timer.join()
            self._spent += time.monotonic() - self._since
            self._outermost = None

    def _print(self) -> None:
        self._printed = True
        with suppress(OSError, ValueError):
            print(_NOTICE, file=sys.stderr, flush=True)


_notice = _Notice()
event.register("numba:compile", _notice)


def python_dispatcher(function: Callable[..., Any], key: str | None, inline: bool) -> Any:
    """Return a dispatcher that Python can call, cached on disk under `key` if there is one."""
    if numba.config.DISABLE_JIT:
        return _cannot_run
    # The name goes into the cache's file name. numba itself would miss a change of bounds checking.
    function.__qualname__ += f"_{key}" * bool(key) + "_checked" * bool(numba.config.BOUNDSCHECK)
    shortcuts = _shortcuts()
    options = {**_OPTIONS, **(shortcuts.OPTIONS if shortcuts else {})}
    compiled = numba.njit(forceinline=inline, **options)(function)
    _notice.kernels.add(compiled)
    if key:
        with suppress(RuntimeError):  # There is no writable cache folder.
            try:
                shortcuts.cache_forgivingly(compiled)
            except (AttributeError, TypeError):  # No shortcuts, or numba's cache has changed.
                compiled.enable_caching()
    return compiled


def callee_dispatcher(function: Callable[..., Any], inline: bool) -> Any:
    """Return a dispatcher that only other kernels can call."""
    options, shortcuts = {**_OPTIONS, "forceinline": inline}, _shortcuts()
    if shortcuts and _callees_work():
        return shortcuts.callee(function, options)
    return numba.njit(**options, **(shortcuts.OPTIONS if shortcuts else {}))(function)


@cache
def _shortcuts() -> Any:
    try:
        return import_module("traffic_gym.engine.compiler.shortcuts")
    except (ImportError, AttributeError, TypeError):
        return None


@cache
def _callees_work() -> bool:
    """Test `shortcuts.callee` on a tiny function. This runs only if kernels must be compiled."""
    try:
        inner = _shortcuts().callee(lambda x: 2 * x, _OPTIONS)
        return bool(numba.njit(lambda x: inner(x) + 1)(20) == 41)
    except Exception:  # A changed class can raise anything.
        return False


def _cannot_run(*arguments: Any) -> None:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, but the roads cannot run uncompiled: they use machine "
        "instructions and integers that wrap round. Unset it."
    )
