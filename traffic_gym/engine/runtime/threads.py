"""Calling a road's kernel on a whole batch, with as many threads as make that faster."""

import math
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

from traffic_gym.core.workers import cores
from traffic_gym.engine.compiler.jit import entry_point

LEAST_SECONDS = 60e-6  # Of work for each thread. Waking one takes most of that time.
_LEAST_SHARES = 4  # A shorter call loses more by moving data between cores than it gains.
_TIMED_CALLS = 4  # The first alone would mislead, since it also maps the memory.


class BatchKernel:
    """A kernel bound to a batch. `call` takes the kernel's arguments that follow `first, last`.

    With several threads allowed, the first calls time a few of the roads, and the shortest time
    decides how many threads to use. Only compiled kernels are shared, since others hold the GIL.
    """

    def __init__(
        self,
        kernel: Any,
        setup: Any,
        state: Any,
        scratches: Callable[[int], list[Any]],
        most_threads: int,
        sample: tuple[Any, ...],
    ) -> None:
        """`scratches(n)` gives n threads' scratches. `sample` has the types that `call` gets."""
        self._kernel, self._scratches, self._units = kernel, scratches, len(state.key)
        self._fixed = setup, state, scratches(1)[0]
        self._alone = entry_point(kernel, (*self._fixed, 0, self._units, *sample))
        self._seconds, self._timed_calls, self.threads = math.inf, 0, 1
        self.call: Callable[..., None] = partial(self._alone, *self._fixed, 0, self._units)
        if most_threads > 1 and getattr(kernel, "nopython_signatures", None):
            self._most_threads = min(most_threads, cores(), self._units)
            self.call = self._timed if self._most_threads > 1 else self.call

    def _timed(self, *arguments: Any) -> None:
        sampled, started = -(-self._units // max(8, 2 * self._most_threads)), perf_counter()
        self._alone(*self._fixed, 0, sampled, *arguments)
        self._seconds = min(self._seconds, (perf_counter() - started) * self._units / sampled)
        shares = int(self._seconds / LEAST_SECONDS)
        self.threads = min(shares, self._most_threads) if shares >= _LEAST_SHARES else 1
        call = self._alone
        if self.threads > 1:
            from traffic_gym.engine.runtime.launcher import on_threads

            sample = *self._fixed, 0, self._units, *arguments
            call = on_threads(self._kernel, sample, self._scratches(self.threads))
        call(*self._fixed, sampled, self._units, *arguments)
        self._timed_calls += 1
        if self._timed_calls == _TIMED_CALLS:
            self.call = partial(call, *self._fixed, 0, self._units)
