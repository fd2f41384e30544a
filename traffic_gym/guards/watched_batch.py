"""Measuring episodes inside an env's wrappers, where they cannot change the score.

The env's simulator, a `Batch`, is swapped for one that reports each step's reward and metrics.
"""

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
    def on_step(self, batch: Batch, actions: Array, measures: Array) -> None:
        """Called after the reset, and after each step until the episode ends."""


class WatchedBatch(Batch):
    """A batch that runs the episodes being evaluated, and reports each step to a `Watcher`."""

    watcher: Any
    steps = 0
    over = True  # Whether no watched episode is under way.
    _forced_reset: Callable[[Options], tuple[Array, Array]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy or pickle as a plain Batch, so that a planner's copy reports nothing."""
        return Batch.__new__, (Batch,), {k: v for k, v in vars(self).items() if k != "watcher"}

    @contextmanager
    def forced_start(
        self, seed: int, options: Options, watch: Callable[[Batch], Watcher], own_starts: bool
    ) -> Iterator[None]:
        """Make resets within the block use `seed` and `options`, whatever the wrappers pass.

        With `own_starts`, the wrappers may add start values, such as positions, to `options`.
        """

        def forced_reset(extra: Options) -> tuple[Array, Array]:
            if extra and (not own_starts or "fields" in extra):
                raise InputError(
                    f"A wrapper resets with the options {list(extra)}, so the episodes would not "
                    "be those asked for. Pass fields and options to the evaluation itself."
                )
            observations, measures = Batch.reset(self, seed, {**(extra or {}), **(options or {})})
            self.watcher, self.steps, self.over = watch(self), 0, False
            self.watcher.on_step(self, self.no_actions, measures)
            return observations, measures

        self._forced_reset, self.over = forced_reset, True
        try:
            yield
        finally:
            self._forced_reset = None
        if self.over and not self.steps:
            raise InputError("env: its reset did not reach the road.")

    @contextmanager
    def lookahead(self) -> Iterator[None]:
        """Stop reporting while the policy looks ahead here. The policy must undo its steps."""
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
        if self._forced_reset:
            return self._forced_reset(options)
        self.over = True
        return super().reset(seed, options, mask)

    def step(self, actions: Array) -> tuple[Array, Array]:
        observations, measures = super().step(actions)
        if not self.over:
            self.watcher.on_step(self, actions, measures)
            self.steps += 1
            self.over = self.any_truncated
        return observations, measures


@contextmanager
def watching(envs: Sequence[BatchEnv], task: Task[Any]) -> Iterator[list[WatchedBatch]]:
    """Swap each unwrapped env's batch for a WatchedBatch of `task`, within the block."""
    originals = [env._batch for env in envs]
    for batch in originals:
        with_same_spaces(batch.task, all_fields(task.config))
    watched = [WatchedBatch(task, batch.size, batch.threads) for batch in originals]
    try:
        for env, batch in zip(envs, watched, strict=True):
            env._batch = batch
        yield watched
    finally:
        for env, batch in zip(envs, originals, strict=True):
            env._batch = batch
