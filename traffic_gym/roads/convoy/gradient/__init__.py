"""The gradient of Convoy's return, by reverse-mode differentiation of a whole episode."""

from typing import Any

from traffic_gym.engine.task.config import disturbances
from traffic_gym.engine.task.task import Task
from traffic_gym.roads.convoy.task import Convoy


def why_no_gradient(task: Task[Any]) -> str | None:
    """Return why this task's return cannot be differentiated, or None if it can."""
    if not isinstance(task, Convoy):
        return "only Convoy's road has a backward pass"
    if task.action_numbers > 1:
        return "Freeway's lane changes have no backward pass"
    if task.setup is not task.road:
        return "SUMO has no backward pass"
    if task.entry.reward_change:
        return f"{task.name}'s own reward has no backward pass"
    if "compliance" in disturbances(task.config):
        return "a car that does not always comply has no backward pass"
    return None
