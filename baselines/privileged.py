"""Privileged baselines, which `baselines.names` leaves out: they need more than the observation.

Only this package can run `none` and the planners. `tuned-here` needs certain fields.
"""

from typing import Any

import numpy as np

from traffic_gym.baselines.tuned_here import TUNED_HERE, TunedHere, stored_rules
from traffic_gym.core.arrays import Array
from traffic_gym.engine.factory.tasks import with_actions_of, without_control
from traffic_gym.engine.policy import Policy
from traffic_gym.engine.task.registry import env_id
from traffic_gym.engine.task.running_means import RunningMeans
from traffic_gym.engine.task.task import Task

NONE = "none"


class NoControl(Policy):
    """The same episode without control: ordinary drivers take the controlled cars' places."""

    is_reference = True
    # Why it is no function of the observation, and so must be given to `evaluate` by name.
    why_by_name = "the road's own drivers take the controlled cars' places, and no action does that"

    def acting_task(self, task: Task[Any]) -> Task[Any]:
        return without_control(with_actions_of(task, None))

    def notes(self, task: Task[Any]) -> tuple[str, ...]:
        return ()

    def _fit(self, task: Task[Any]) -> None:
        pass

    def _act(self, rows: Array, means: RunningMeans) -> Array:
        return np.zeros((*rows.shape[:-1], *self._task.action_kind.axes))


def privileged_baselines(task: Task[Any]) -> dict[str, type[Policy]]:
    if not (shipped := task.entry.shipped):
        return {}
    tuned = {TUNED_HERE: TunedHere} if stored_rules(env_id(task.entry.road)) else {}
    return {NONE: NoControl, **shipped.planners(), **tuned}
