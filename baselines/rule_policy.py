"""A task's scripted rules as policies."""

from pathlib import Path
from typing import Any

import numpy as np

from traffic_gym.core.arrays import Array
from traffic_gym.core.errors import InputError, whole_number
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task
from traffic_gym.engine.task.view import Rule, View


def baseline_table(task: Task[Any]) -> dict[str, Rule | Path]:
    return {"random": _act_at_random, **task.baselines()}


class RulePolicy(Policy):
    def __init__(self, task: Task[Any], name: str, seed: int) -> None:
        self._name, self.is_reference = name, name == "published"
        super().__init__(task)
        self.reseed(seed)

    def notes(self, task: Task[Any]) -> tuple[str, ...]:
        return () if self._rule is _act_at_random else super().notes(task)

    def acting_task(self, task: Task[Any]) -> Task[Any]:
        is_random = baseline_table(task).get(self._name) is _act_at_random
        return task if is_random else super().acting_task(task)

    def reseed(self, seed: int) -> None:
        self._random = np.random.default_rng(whole_number("seed", seed, 0))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_rule": None}  # A lambda cannot be pickled.

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self.__dict__.update(saved)
        self._refit(self._requested_task)

    def _fit(self, task: Task[Any]) -> None:
        rule = baseline_table(task).get(self._name)
        if not callable(rule):
            raise InputError(
                task.why_missing(self._name) or f"{task.name} has no rule {self._name}."
            )
        self._rule: Rule = rule

    def _act(self, rows: Array, means: RunningMeans) -> Array:
        return self._rule(View(self._task._task_for_rules, rows, self._random, means))


def _act_at_random(view: View) -> Array:
    count = view.task.action_count
    if count:
        return view.random.integers(count, size=view.shape)
    return view.random.uniform(-1, 1, (*view.shape, *view.task.action_kind.axes))
