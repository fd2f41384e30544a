"""What the package's own policies share: baselines and weights."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.batch import BatchEnv
from traffic_gym.engine.making.making import acting_as
from traffic_gym.engine.task.task import Task


class Policy(ABC):
    """Acts for each row of an observation on its own, so it drives any number of cars."""

    # Whether it reads the road's own observation, whatever a variant shows in its place.
    sees_base = True
    is_reference = False  # Whether it only stands for the road without control.
    actor: str | None = None  # The variant whose own actions it gives, if not the road's.
    samples = False  # Whether `predict` can be told not to be deterministic.

    def __init__(self, task: Task[Any]) -> None:
        self._shells: tuple[BatchEnv, ...] = ()
        self._given_base = False
        self._refit(task)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_shells": ()}

    def __call__(self, observation: ArrayLike) -> Any:
        """The action for an observation with any leading batch axes."""
        rows, task = np.asarray(observation, np.float32), self._present_task()
        if task is not self._asked_for:
            raise InputError(
                f"policy: it gives {self.actor or task.entry.road}'s actions, and {task.name}'s "
                "envs take their own. Hand it to evaluate or record, which pass by the action "
                "function."
            )
        if self.sees_base and task.entry.observer and not self._given_base:
            rows = self._base_of(rows)
        shape = (len(task.features),) if self.sees_base else task.observation_shape
        if rows.shape[-len(shape) :] != shape:
            raise InputError(
                f"observation: shape {rows.shape} does not end in {shape}, as those do of the "
                f"{task.name} config that this policy was made for."
            )
        rows = rows.reshape(*rows.shape[: -len(shape)], -1) if len(shape) > 1 else rows
        chosen = np.asarray(self._act(rows))
        actions = chosen.astype(np.int64 if task.action_count else np.float32, copy=False)
        if task.action_count and chosen.dtype.kind == "f" and (actions != chosen).any():
            raise InputError(f"action: a rule gave {chosen[actions != chosen][0]}. Round it.")
        # One car's Box has shape (1,), where its Discrete has none.
        is_lone_number = task.agents == task.action_numbers == 1 and not task.action_count
        return actions[..., None] if is_lone_number else actions[()]

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """SB3's way to call a policy."""
        return self(observation), None

    def notes(self, task: Task[Any]) -> tuple[str, ...]:
        """What a reader of its scores on `task` must know."""
        road, notes = task.entry.road, []
        if self.sees_base and task.entry.observer:
            notes += [f"reads {road}'s own observation, not the one that {task.name} shows"]
        if self.acting_task(task) is not task:
            notes += [f"gives {self.actor or road}'s own actions, not those that {task.name} takes"]
        return tuple(notes) if task.agents else ()

    def acting_task(self, task: Task[Any]) -> Task[Any]:
        """`task`, without the `action` functions that this policy passes by."""
        return acting_as(task, self.actor)

    def following(self, shells: tuple[BatchEnv, ...]) -> Self:
        """Keep to the fields of these envs, and look there for what a variant does not show."""
        self._shells = shells
        return self

    def fitted_to(self, task: Task[Any], shells: tuple[BatchEnv, ...] = ()) -> Self:
        """A copy for `task`, if that is the same road: its fields scale the observation.

        Without `shells` to look at, the copy must be handed the observation that it reads.
        """
        twin = copy.copy(self).following(shells)
        twin._given_base = not shells
        if task.entry.road == self._task.entry.road:
            twin._refit(task)
        return twin

    def _present_task(self) -> Task[Any]:
        """The one that it was made for, unless a reset has changed its env's fields."""
        if self._shells:
            task, *others = (shell._batch.task for shell in self._shells)
            if any(other is not task and other.config != task.config for other in others):
                raise InputError(
                    "env: its envs now differ in their fields. Make a policy for each."
                )
            if task is not self._asked_for:
                self._refit(task)
        return self._task

    def _refit(self, task: Task[Any]) -> None:
        acting = self.acting_task(task)
        self._fit(acting)
        self._task, self._asked_for = acting, task

    def _base_of(self, rows: Array) -> Array:
        """The road's own observation of the moment that a variant shows as `rows`."""
        task, batches = self._task, [shell._started("a baseline") for shell in self._shells]
        shown = [batch.observations() for batch in batches]
        if not np.array_equal(rows.ravel(), np.ravel(shown)):
            raise InputError(
                f"observation: this policy reads {task.entry.road}'s own, which "
                f"{task.name} replaces. Make it with the env that you step, and give it that "
                "env's latest observation, unchanged."
            )
        base = np.array([batch.base_observations() for batch in batches])
        return base.reshape(*rows.shape[: -len(task.observation_shape)], -1)

    @abstractmethod
    def _fit(self, task: Task[Any]) -> None:
        """Prepare to act on `task`, or refuse it."""

    @abstractmethod
    def _act(self, rows: Array) -> Array: ...
