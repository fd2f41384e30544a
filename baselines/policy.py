"""What all baselines share: calling conventions, and reading an observation back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, whole_number
from traffic_gym.tasks.base import Task


class Policy(ABC):
    """Acts for each row of an observation on its own, so it drives any number of cars."""

    def __init__(self, task: Task[Any]) -> None:
        self._task = task

    def __call__(self, observation: ArrayLike) -> Any:
        rows, task = np.asarray(observation, np.float32), self._task
        if rows.shape[-1:] != (len(task.features),):
            raise InputError(
                f"observation: shape {rows.shape} does not end in the {len(task.features)} "
                f"columns of the {task.name} config that this policy was made for."
            )
        actions = np.asarray(self._act(rows), np.int64 if task.action_count else np.float32)
        # One car's Box has shape (1,), where its Discrete has none.
        return actions[..., None] if task.agents == 1 and not task.action_count else actions[()]

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        return self(observation), None

    @abstractmethod
    def _act(self, rows: Array) -> Array: ...


class View:
    """An observation in the road's own units."""

    def __init__(self, task: Task[Any], rows: Array, random: np.random.Generator) -> None:
        self.task, self.random, self.shape = task, random, rows.shape[:-1]
        self._rows = rows
        self._columns = {feature.name: column for column, feature in enumerate(task.features)}

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def __getitem__(self, name: str) -> Array:
        """A column that holds whole numbers."""
        return np.rint(self.measure(name)).astype(np.int32)

    def measure(self, name: str) -> Array:
        _, high, low = self.task.features[self._columns[name]]
        column = self._rows[..., self._columns[name]].astype(np.float64)
        return column * ((high - low) / 2) + (high + low) / 2


Rule = Callable[[View], Array]


class RulePolicy(Policy):
    def __init__(self, task: Task[Any], rule: Rule, seed: int) -> None:
        super().__init__(task)
        self._rule = rule
        self.reseed(seed)

    def reseed(self, seed: int) -> None:
        self._random = np.random.default_rng(whole_number("seed", seed, 0))

    def _act(self, rows: Array) -> Array:
        return self._rule(View(self._task, rows, self._random))


def act_at_random(view: View) -> Array:
    count = view.task.action_count
    if count:
        return view.random.integers(count, size=view.shape)
    return view.random.uniform(-1, 1, view.shape)
