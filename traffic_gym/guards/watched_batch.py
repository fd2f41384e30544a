"""Measuring the bare road under whatever is wrapped round it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.batch import Batch, BatchEnv, Options
from traffic_gym.engine.batch.seeds import Seeds
from traffic_gym.engine.factory.tasks import with_same_spaces
from traffic_gym.engine.task.config import all_fields
from traffic_gym.engine.task.task import Task


class Watcher(Protocol):
    def see(self, batch: Batch, actions: Array, measures: Array) -> None:
        """Called after the reset, and after each step to the horizon."""


class WatchedBatch(Batch):
    """Starts the episodes that it is told to, whatever seed reaches it, and reports each step."""

    watcher: Any
    steps = 0
    over = True
    _begin: Callable[[Options], tuple[Array, Array]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A planner's copy is a plain batch."""
        return Batch.__new__, (Batch,), {k: v for k, v in vars(self).items() if k != "watcher"}

    @contextmanager
    def starting(
        self, seed: int, options: Options, watch: Callable[[Batch], Watcher], own_starts: bool
    ) -> Iterator[None]:
        """With `own_starts`, the wrappers may add an exact start to `options`."""

        def begin(more: Options) -> tuple[Array, Array]:
            if more and (not own_starts or "fields" in more):
                raise InputError(
                    f"A wrapper resets with the options {list(more)}, so the episodes would not "
                    "be those asked for. Pass fields and options to the evaluation itself."
                )
            observations, measures = Batch.reset(self, seed, {**(more or {}), **(options or {})})
            self.watcher, self.steps, self.over = watch(self), 0, False
            self.watcher.see(self, self.no_actions, measures)
            return observations, measures

        self._begin, self.over = begin, True
        try:
            yield
        finally:
            self._begin = None
        if self.over and not self.steps:
            raise InputError("env: its reset did not reach the road.")

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Let the policy try moves on this road, if it puts the road back."""
        over, elapsed, keys = self.over, self.elapsed(0), self.roads.state.key.copy()
        self.over = True
        yield
        self.over = over
        if self.elapsed(0) != elapsed or not np.array_equal(keys, self.roads.state.key):
            raise InputError(
                "policy: it left the road that it drives changed. Look ahead on another env, or "
                "end with set_state of the saved state."
            )

    def reset(
        self, seed: Seeds = None, options: Options = None, mask: Array | None = None
    ) -> tuple[Array, Array]:
        if self._begin:
            return self._begin(options)
        self.over = True
        return super().reset(seed, options, mask)

    def step(self, actions: Array) -> tuple[Array, Array]:
        observations, measures = super().step(actions)
        if not self.over:
            self.watcher.see(self, actions, measures)
            self.steps += 1
            self.over = self.any_truncated
        return observations, measures


@contextmanager
def watching(shells: Sequence[BatchEnv], task: Task[Any]) -> Iterator[list[WatchedBatch]]:
    """Put roads of `task` under the shells for a while. Their own stay as they are."""
    own = [shell._batch for shell in shells]
    for batch in own:
        with_same_spaces(batch.task, all_fields(task.config))
    watched = [WatchedBatch(task, batch.size, batch.threads) for batch in own]
    try:
        for shell, batch in zip(shells, watched, strict=True):
            shell._batch = batch
        yield watched
    finally:
        for shell, batch in zip(shells, own, strict=True):
            shell._batch = batch
