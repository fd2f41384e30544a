"""`Policy`: the base class of the package's own policies, both rules and trained weights."""

import copy
import warnings
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError
from traffic_gym.engine.batch.batch import BatchEnv
from traffic_gym.engine.factory.tasks import with_actions_of
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task

State = tuple[Array, ...] | None


class Policy(ABC):
    """A policy that acts on each observation row separately, so it drives any number of cars.

    If it uses running means, it keeps them between direct calls until `reset`.
    """

    # Whether the policy reads the road's own observation, even where a variant (a task that adds
    # users' functions to a road) replaces it.
    sees_base = True
    is_reference = False  # Whether it is a placeholder that means "no control".
    why_by_name = ""  # Why it can only be run by name, if it is no function of the observation.
    actor: str | None = None  # The name of the variant whose action space it uses, if any.
    samples = False  # Whether `predict` supports `deterministic=False`.
    _means_state: State
    _car_ids: Array | None
    _shape: object  # The shape of the observations that `_means_state` belongs to.

    def __init__(self, task: Task[Any]) -> None:
        self._followed_envs: tuple[BatchEnv, ...] = ()
        self._is_given_base = False
        self.reset()
        self._refit(task)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_followed_envs": ()}

    def __call__(self, observation: ArrayLike) -> Any:
        """Return the actions for an observation with any leading batch axes."""
        if self._means_state and self._shape != np.shape(observation):
            warnings.warn(
                "policy: its running means start afresh, as the observations have another shape. "
                "Give each env a policy of its own, and call reset() between episodes.",
                stacklevel=2,
            )
            self.reset()
        before, ids = self._car_ids, self._cars_in_slots()
        new_cars = None if before is None or ids is None else before != ids
        actions, kept = self._decide(observation, self._means_state, new_cars)
        if kept and len(kept[0]) % self._task.agents:
            raise InputError(
                f"policy: it has a memory, so show it all {self._task.agents} cars at once. Or "
                "call predict, with a state for each car."
            )
        self._means_state, self._car_ids, self._shape = kept, ids, kept and np.shape(observation)
        return actions

    def begin(self, roads: Any) -> None:
        """Receive a batch's roads at the start of their episodes. Only planners use them."""
        return None

    def reset(self) -> None:
        """Forget the running means of direct calls. Call it when a new episode begins."""
        self._means_state = self._car_ids = None

    def _cars_in_slots(self) -> Array | None:
        """Return the id of each row's car on an open road, where a row can pass to a new car."""
        if not (self._task.has_slots and self._followed_envs):
            return None
        if self._means_state is None and self._car_ids is not None:  # The policy has no memory.
            return self._car_ids
        return np.concatenate([env._cars_by_row() for env in self._followed_envs])

    def _decide(self, observation: ArrayLike, kept: State, starts: Any) -> tuple[Any, State]:
        rows, task = np.asarray(observation, np.float32), self._current_task()
        if task is not self._requested_task:
            raise InputError(
                f"policy: it gives {self.actor or task.entry.road}'s actions, and {task.name}'s "
                "envs take their own. Hand it to evaluate or record, which pass by the action "
                "function."
            )
        if self.sees_base and task.entry.observer and not self._is_given_base:
            rows = self._base_observation(rows)
        shape = (len(task.features),) if self.sees_base else task.observation_shape
        if rows.shape[-len(shape) :] != shape:
            raise InputError(
                f"observation: shape {rows.shape} does not end in {shape}, as those do of the "
                f"{task.name} config that this policy was made for."
            )
        rows = rows.reshape(*rows.shape[: -len(shape)], -1) if len(shape) > 1 else rows
        held = self._followed_envs[0]._held_steps if self._followed_envs else 1
        means = RunningMeans(task.scenery.step_seconds * held, kept or ())
        if kept and starts is not None:
            means.forget(_by_row(starts, len(kept[0])))
        chosen = np.asarray(self._act(rows, means))
        means.end_step()
        if means.kept and task.has_slots:  # An empty slot observes zeros.
            means.forget(~rows.any(axis=-1).ravel())
        return self._as_actions(chosen), tuple(means.kept) or None

    def _as_actions(self, chosen: Array) -> Any:
        task = self._task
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
    ) -> tuple[Any, State]:
        """Return actions and a state, as SB3's `predict` does. The state is running means or None.

        `episode_start` marks the envs, or the rows, in which an episode or a new car begins.
        """
        return self._decide(observation, state, episode_start)

    def notes(self, task: Task[Any]) -> tuple[str, ...]:
        """Return the caveats to print with this policy's scores on `task`."""
        road, notes = task.entry.road, []
        if self.sees_base and task.entry.observer:
            notes += [f"reads {road}'s own observation, not the one that {task.name} shows"]
        if self.acting_task(task) is not task:
            notes += [f"gives {self.actor or road}'s own actions, not those that {task.name} takes"]
        return tuple(notes) if task.agents else ()

    def acting_task(self, task: Task[Any]) -> Task[Any]:
        """Return `task` without the `action` functions that this policy bypasses."""
        return with_actions_of(task, self.actor)

    def following(self, shells: tuple[BatchEnv, ...]) -> Self:
        """Attach the envs `shells`, to track their config and read the road's own observation."""
        self._followed_envs = shells
        return self

    def fitted_to(self, task: Task[Any], shells: tuple[BatchEnv, ...] = ()) -> Self:
        """Return a copy, refitted if `task` is the same road, since fields scale the observation.

        If no envs (`shells`) are attached, the caller must pass the observation that the policy
        reads: the road's own if `sees_base`, and otherwise the variant's.
        """
        clone = copy.copy(self).following(shells)
        clone._is_given_base = not shells
        clone.reset()
        if task.entry.road == self._task.entry.road:
            clone._refit(task)
        return clone

    def _current_task(self) -> Task[Any]:
        """Return the policy's task, after refitting if a reset has changed its envs' fields."""
        if self._followed_envs:
            task, *others = (env._batch.task for env in self._followed_envs)
            if any(other is not task and other.config != task.config for other in others):
                raise InputError(
                    "env: its envs now differ in their fields. Make a policy for each."
                )
            if task is not self._requested_task:
                self._refit(task)
        return self._task

    def _refit(self, task: Task[Any]) -> None:
        acting = self.acting_task(task)
        self._fit(acting)
        self._task, self._requested_task = acting, task

    def _base_observation(self, rows: Array) -> Array:
        """Return the road's own observation for the step at which a variant shows `rows`."""
        task, batches = self._task, [env._started("a baseline") for env in self._followed_envs]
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
    def _act(self, rows: Array, means: RunningMeans) -> Array: ...


def _by_row(starts: Any, rows: int) -> Array:
    """Expand `episode_start` to one flag per row: an env's flag holds for all its cars."""
    flags = np.asarray(starts, bool).ravel()
    if not len(flags) or rows % len(flags):
        raise InputError(f"episode_start: {len(flags)} flags do not fit the state's {rows} rows.")
    return flags.repeat(rows // len(flags))
