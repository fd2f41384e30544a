"""What a policy is played on: a bare batch, or an env under its user's wrappers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, Protocol

import numpy as np

from traffic_gym import guards
from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.batch import Batch, Options
from traffic_gym.envs.shell import Shell
from traffic_gym.policies.adapters import Adapter


class Played(Protocol):
    """Roads that play one episode each. Road i plays the one of `seed` + i."""

    def reset(self, seed: int) -> Any:
        """What the policy sees first."""

    def step(self, actions: Any) -> tuple[Any, bool]:
        """What it sees next, and whether the episodes have ended."""

    def lent(self) -> AbstractContextManager[None]:
        """Holds while the policy decides."""


class PlayedBatch:
    """`latest` holds the actions, observations and measures of the last reset or step."""

    def __init__(self, batch: Batch, options: Options = None) -> None:
        self.batch, self._options = batch, options
        self.batches, self.task = (batch,), batch.task

    def reset(self, seed: int) -> Array:
        self.latest = self.batch.no_actions, *self.batch.reset(seed, self._options)
        return self.latest[1]

    def step(self, actions: Any) -> tuple[Array, bool]:
        batch = self.batch
        checked = batch.check(actions) if batch.task.agents else batch.no_actions
        self.latest = checked, *batch.step(checked)
        return self.latest[1], batch.any_truncated

    def lent(self) -> AbstractContextManager[None]:
        return nullcontext()  # No policy can reach this batch.

    def by_row(self, by_car: list[Array]) -> Array:
        return by_car[0].ravel()


class PlayedEnv:
    """An adapted env, under which watched batches lie. `paid` is each unit's return so far."""

    def __init__(
        self,
        adapter: Adapter,
        shells: tuple[Shell, ...],
        batches: Sequence[guards.WatchedBatch],
        start: tuple[Options, Callable[[Batch], guards.Watcher], bool],
    ) -> None:
        """`start` is what `WatchedBatch.starting` takes after the seed."""
        self.adapter, self.shells, self.batches, self._start = adapter, shells, batches, start
        self.task, self.roads = batches[0].task, sum(batch.size for batch in batches)

    def reset(self, seed: int) -> Any:
        self.paid, first = np.zeros(self.adapter.units), seed
        with ExitStack() as stack:
            for batch in self.batches:
                stack.enter_context(batch.starting(first, *self._start))
                first += batch.size
            return self.adapter.reset(seed)

    def step(self, actions: Any) -> tuple[Any, bool]:
        seen, rewards, ended = self.adapter.step(self.adapter.shaped(actions))
        self.paid += rewards
        ended = ended or all(batch.over for batch in self.batches)
        horizon, steps = self.task.config.horizon, min(batch.steps for batch in self.batches)
        if ended and steps < horizon:
            raise InputError(
                f"A wrapper ended an episode after {steps} of its {horizon} steps, and scores need "
                f"whole episodes. If all end there, pass horizon={steps}."
            )
        return seen, ended

    def by_row(self, by_car: list[Array]) -> Array:
        """Each batch's (env, agent) values, in the order of the env's rows."""
        return np.concatenate([s._rows.of(v) for s, v in zip(self.shells, by_car, strict=True)])

    @contextmanager
    def lent(self) -> Iterator[None]:
        with ExitStack() as stack:
            for batch in self.batches:
                stack.enter_context(batch.lent())
            yield
