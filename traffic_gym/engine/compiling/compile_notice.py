"""Telling a user at a terminal why the first use of a road is slow."""

import os
import sys
import time
from contextlib import suppress
from threading import Timer
from typing import Any
from weakref import WeakSet

from numba.core import event

PATIENCE = 2.0  # Seconds of compiling, over all kernels.
_NOTICE = (
    "traffic_gym is compiling for this machine. It keeps the result, so later runs start fast."
)


class _Notice(event.Listener):
    """numba compiles under one lock, so the events of different threads do not interleave."""

    def __init__(self) -> None:
        self.kernels: WeakSet[Any] = WeakSet()
        self._spent, self._said = 0.0, False
        self._outermost: Any = None

    def on_start(self, started: Any) -> None:
        ours = started.data["dispatcher"] in self.kernels
        if ours and not self._outermost and not self._said and os.isatty(2):
            self._outermost, self._since = started.data, time.monotonic()
            self._timer = Timer(PATIENCE - self._spent, self._say)
            self._timer.daemon = True
            self._timer.start()

    def on_end(self, ended: Any) -> None:
        if ended.data is self._outermost:
            self._timer.cancel()
            self._timer.join()
            self._spent += time.monotonic() - self._since
            self._outermost = None

    def _say(self) -> None:
        self._said = True
        with suppress(OSError, ValueError):
            print(_NOTICE, file=sys.stderr, flush=True)


_notice = _Notice()
event.register("numba:compile", _notice)


def tell_if_slow(kernel: Any) -> None:
    """Count the time that this dispatcher takes to compile. Loading from the cache is none."""
    _notice.kernels.add(kernel)
